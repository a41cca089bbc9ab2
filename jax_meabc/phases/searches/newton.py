"""Newton-type descents from the best point and from other promising ones.

A block holds a step, the finite differences around its end, and a ladder of longer and shorter
steps. So an iteration whose step is good takes one round, and one whose step is poor takes two.
The model is BFGS for a plain objective and Gauss-Newton for residuals; see `newton_model.py`.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.backend import once
from jax_meabc.colony import Colony
from jax_meabc.model.box import Box
from jax_meabc.model.task import Outputs, Task, take
from jax_meabc.phases.rounds import CYCLE, Block, Dice, block_size, played
from jax_meabc.phases.searches.newton_model import Model, columns
from jax_meabc.pytree import node, replace, select

MAX_VARIABLES = 100  # its matrices are dense
MAX_ROWS = 2048  # of constraints
LADDER = (1, 0.3, 2.5, 0.08, 0.6, 7, 0.02, 1.5)  # the step itself, then its rivals
ANYWHERE = 0.3  # the share of starts that are not the best point with some coordinates redrawn
HOPELESS = 0.02  # a descent ends when a round gains less than this share of its gap to the best
MAX_FAILURES = 3
GOOD_ENOUGH = 0.3  # of a rival's gain, for the step to stand: its slopes are known already
ENDED = -1  # in place of the count of failures


class Iteration(NamedTuple):
    """One that spans several blocks."""

    x: Array
    table: Array  # the `columns` of its points
    part: Array  # the next block


class Descent(NamedTuple):
    model: Model
    reach: Array  # the factor on the model's step
    pace: Array  # the gain of recent rounds
    failures: Array  # rounds in a row without a gain
    is_independent: Array  # whether the start owed nothing to the best point
    settled: Array  # the best value that a descent has begun at or found
    whole: Iteration | None


def _parts(task: Task) -> int:
    """The blocks in an iteration, which has a step, its differences, and two rivals or more."""
    return -(-(task.box.dim + 3) // block_size(task))


def _constraint_rows(task: Task) -> int:
    like = replace(task, detailed=True).outputs_like(1)
    return sum(rows.size for rows in jax.tree.leaves((like.inequalities, like.equalities)))


def _ladder(task: Task) -> np.ndarray:
    room = _parts(task) * block_size(task) - task.box.dim
    return np.array(LADDER[:room], task.box.dtype)


def _redrawn(best: Array, dice: Dice, task: Task) -> tuple[Array, Array]:
    """A start for each row of the dice, and whether it is independent of the best point.

    Redrawn coordinates shrink towards 0 by up to 100 times: boxes are often far too wide.
    """
    box, shares = task.box, dice.shares(task)
    kind, subset = draws.two_units(dice.words[0], box.dtype)
    stirred = dice._replace(packed=dice.packed * dice.words[1][:, None] ^ dice.packed >> 15)
    chance = stirred.shares(task)
    certain = (
        jnp.arange(box.dim, dtype=jnp.int32)[None]
        == draws.index(dice.words[2], box.dim)[0][:, None]
    )
    anywhere = kind < ANYWHERE
    origin = jnp.clip(0, box.lower, box.upper)[None]
    shrink = jnp.where(anywhere[:, None], 1, 0.01 ** (chance * 16 % 1))
    x = origin + shrink * (box.at(shares) - origin)
    return jnp.where(
        anywhere[:, None] | certain | (chance < subset[:, None] ** 2), x, best[None]
    ), anywhere


def _differences(x: Array, box: Box) -> Array:
    """For each coordinate, its value a small step into the box. The point sets the step's size."""
    step = float(jnp.finfo(box.dtype).eps) ** 0.5 * jnp.maximum(
        abs(x), jnp.minimum(0.01 * box.width, 1)
    )
    step = step if box.step is None else jnp.maximum(step, box.step)
    return jnp.where(x + step <= box.upper, x + step, x - step)


@node
class Newton:
    """Descents by finite differences, which therefore serve `host` functions and `ask` too."""

    reads_vectors: ClassVar[bool] = True

    def cost(self, sources: int) -> int:
        return CYCLE

    def appetite(self, task: Task) -> float:
        """Structure in the problem makes it the likeliest search to pay. Noise rules it out."""
        if task.problem.noisy or task.box.dim > MAX_VARIABLES:
            return 0
        if task.constrained and _constraint_rows(task) not in range(1, MAX_ROWS + 1):
            return 0
        return 60 if task.problem.least_squares else 8 if task.constrained else 1

    def head_start(self, task: Task) -> int:
        return 25 * _parts(task) * block_size(task)

    def prepare(self, colony: Colony, task: Task) -> Colony:
        x, count = colony.best.x, _parts(task) * block_size(task)
        like, zero = replace(task, detailed=True).outputs_like(count), jnp.zeros((), x.dtype)
        whole = None
        if _parts(task) > 1:
            table = jnp.zeros(jax.eval_shape(columns, like).shape, x.dtype)
            whole = Iteration(jnp.zeros((count, len(x)), x.dtype), table, jnp.int32(0))
        model, ended, no = Model.blank(x, like), jnp.int32(ENDED), jnp.bool_(False)
        return colony.remember(
            newton=Descent(model, zero + 1, zero, ended, no, zero + jnp.inf, whole)
        )

    def iteration(self, colony: Colony, dice: Dice, task: Task) -> tuple[Descent, Array]:
        """All the points of the next iteration. A descent that has ended starts anew."""
        old, box, ladder = colony.memory["newton"], task.box, _ladder(task)
        spare = _parts(task) * block_size(task) - box.dim - 1
        starts, independent = once(_redrawn(colony.best.x, dice.first(spare + 1), task))
        at_best, ended = colony.best.value != old.settled, old.failures == ENDED
        model, steps = old.model.steps(old.reach * ladder, task)
        # The best point is worth a descent whenever another search has moved it.
        first = jnp.where(at_best, colony.best.x, starts[0])
        others = jnp.resize(starts[1:], (spare, box.dim))  # for the rows that the ladder leaves
        opening = jnp.concatenate([first[None], others[: len(ladder) - 1]])
        ends = once(box.confine(jnp.where(ended, opening, model.x[None] + steps)))
        around = jnp.where(np.eye(box.dim, dtype=bool), _differences(ends[0], box)[None], ends[:1])
        descent = old._replace(
            model=model,
            is_independent=jnp.where(ended, independent[0] & ~at_best, old.is_independent),
            settled=jnp.where(ended, colony.best.value, old.settled),
        )
        return descent, jnp.concatenate([ends[:1], around, ends[1:], others[len(ladder) - 1 :]])

    def learnt(self, colony: Colony, x: Array, table: Array, task: Task, like: Outputs) -> Descent:
        """The descent after an iteration, whose points gave the `columns` in `table`."""
        old, dim, ladder = colony.memory["newton"], task.box.dim, _ladder(task)
        first, model = old.failures == ENDED, old.model
        tried = jnp.concatenate([table[:1], table[1 + dim : dim + len(ladder)]])
        merit, merits = model.merits(tried)
        gains = jnp.where(merits < merit, merit - merits, 0)
        gain, rung = gains.max(), take(jnp.asarray(ladder), lax.argmax(gains, 0, jnp.int32))
        moves = first | ((gains[0] > 0) & (gains[0] >= GOOD_ENOUGH * gain))
        if model.damping is None or model.limits is not None:
            onward = jnp.ones_like(rung)
        else:  # the damping is what Levenberg-Marquardt knows of the scale, so it carries over
            onward = jnp.minimum(old.reach * jnp.where(rung == 1, 1.5, rung), 1e7)
        retry = old.reach * jnp.where(gain > 0, rung, 0.01)
        pace = jnp.where(old.pace > 0, 0.7 * old.pace + 0.3 * gain, gain)
        failures = jnp.where(gain > 0, 0, old.failures + 1)

        behind = jnp.maximum(merit - gain - colony.best.value, 0)
        if colony.best.violation is not None:
            behind = jnp.where(colony.best.violation > 0, 0, behind)
        rounding = 4 * jnp.finfo(x.dtype).eps * abs(merit)
        hopeless = (pace > 0) & (pace <= jnp.maximum(HOPELESS * behind, rounding))
        ended = jnp.where(first, ~(table[0, 0] < jnp.inf), hopeless | (failures >= MAX_FAILURES))
        own = jnp.any(table[: 1 + dim, 0] == colony.best.value) | (
            ~first & jnp.any(tried[:, 0] == colony.best.value)
        )
        return old._replace(
            model=select(moves, model.moved(x, table, old.reach, first, like, task), model),
            reach=jnp.where(first, 1, jnp.where(moves, onward, retry)),
            pace=jnp.where(first, 0, pace),
            failures=jnp.where(ended, ENDED, jnp.where(first, 0, failures)),
            settled=jnp.where(own, colony.best.value, old.settled),
        )

    def propose(self, colony: Colony, dice: Dice, task: Task) -> tuple[Colony, Array]:
        old, (descent, x) = colony.memory["newton"], self.iteration(colony, dice, task)
        if old.whole is not None:
            whole = old.whole._replace(x=task.box.confine(x))
            descent, size = (
                select(whole.part == 0, descent._replace(whole=whole), old),
                block_size(task),
            )
            x = lax.dynamic_slice_in_dim(descent.whole.x, whole.part * size, size)
        return colony.remember(newton=descent), x

    def absorb(self, colony: Colony, block: Block, task: Task) -> tuple[Colony, Array]:
        old, x, table = colony.memory["newton"], block.points.x, columns(block.outputs)
        if old.whole is None:
            new = self.learnt(colony, x, table, task, block.outputs)
        else:
            table = lax.dynamic_update_slice_in_dim(
                old.whole.table, table, old.whole.part * len(x), 0
            )
            whole = Iteration(old.whole.x, table, (old.whole.part + 1) % _parts(task))
            learnt = self.learnt(colony, whole.x, table, task, block.outputs)
            new = select(whole.part == 0, learnt, old)._replace(whole=whole)
        ended = (new.failures == ENDED) & (old.failures != ENDED) & new.is_independent
        if (limits := new.model.limits) is not None:
            ended &= limits.excess(limits.levels[None]).max() <= task.problem.tolerance
        return colony.remember(newton=new), jnp.where(ended, new.model.value, jnp.inf)

    def __call__(self, colony: Colony, key: draws.Key, task: Task) -> Colony:
        return played(self, colony, key, replace(task, detailed=True), CYCLE)
