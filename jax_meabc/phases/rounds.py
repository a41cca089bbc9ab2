"""Searches that work in rounds: they propose a block of points, and absorb its values.

They never call the objective, so several can share one place of evaluation, and the caller can do
the evaluating instead. A round has a fixed shape and a fixed cost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jax_meabc import draws
from jax_meabc.backend import octets
from jax_meabc.colony import Colony, argbest, better
from jax_meabc.model.task import Outputs, Points, Task

CYCLE = 76  # evaluations, about as many as in a cycle of MeABC
LEAST_BLOCK = 8
WORDS = 5  # for each point, beside a byte for each coordinate


def block_for(width: int) -> int:
    """The points that a search proposes at once: one round, or enough narrow ones."""
    return width * -(-LEAST_BLOCK // width)


def width_for(width: int | None, dim: int) -> int:
    """By default a round just holds a gradient and a line search, and two or more make a cycle."""
    return width or CYCLE // max(CYCLE // max(dim + 3, LEAST_BLOCK), 2)


def round_width(task: Task) -> int:
    return width_for(task.width, task.box.dim)


def block_size(task: Task) -> int:
    return block_for(round_width(task))


class Dice(NamedTuple):
    """All the randomness of a block, from one draw."""

    words: Array  # (WORDS, points)
    packed: Array  # (points, words): a byte for each coordinate

    @classmethod
    def of(cls, key: draws.Key, task: Task) -> "Dice":
        drawn = draws.words(key, block_size(task), WORDS + draws.mask_words(task.box.dim))
        return cls(drawn[:, :WORDS].T, drawn[:, WORDS:])

    def bytes(self, task: Task) -> Array:
        return octets(self.packed, task.box.dim)

    def shares(self, task: Task) -> Array:
        """U[0, 1) for each coordinate: its byte, with the point's last word as the fraction."""
        fraction = draws.unit(self.words[-1], task.box.dtype)[:, None]
        return (self.bytes(task).astype(task.box.dtype) + fraction) / 256

    def anywhere_if(self, afresh: Array, otherwise: Callable[[], Array], task: Task) -> Array:
        """Uniform points for a search that starts `afresh`, and else its own."""
        return lax.cond(afresh, lambda: task.box.at(self.shares(task)), otherwise)

    def first(self, count: int) -> "Dice":
        return Dice(self.words[:, :count], self.packed[:count])


class Hearing(NamedTuple):
    """What the tally of restarts makes of a block."""

    echoes: Array  # whether its best point is as good as the run's
    record: Array  # a start that ends below this has found what no other has


class Block(NamedTuple):
    """A proposal, evaluated."""

    points: Points  # as the search should rank them
    top: Points  # the best of those
    outputs: Outputs
    improved: Array  # whether one of them became the run's best
    hearing: Hearing | None = None  # if restarts are tallied

    @classmethod
    def of(cls, colony: Colony, task: Task, x: Array, outputs: Outputs, improved: Array) -> "Block":
        ranked = task.judge(x, outputs)[1]
        return cls(ranked, ranked[argbest(ranked, colony.slack)], outputs, improved)

    def confirms(self, value: Array, colony: Colony) -> Array:
        """Whether a start whose best is `value` has borne the run's best out, and so may end."""
        return (
            jnp.bool_(False)
            if self.hearing is None
            else self.hearing.echoes & (value > colony.best.value)
        )

    def ending(self, best: Points, ended: Array, is_independent: Any, colony: Colony) -> Array:
        """What `absorb` reports of a start. One that is not independent must set a record."""
        if self.hearing is None:
            return jnp.full_like(best.value, jnp.inf)
        counts = ended & (is_independent | (best.value < self.hearing.record))
        counts &= True if best.violation is None else best.violation == 0
        value = jnp.where(self.confirms(best.value, colony), colony.best.value, best.value)
        return jnp.where(counts, value, jnp.inf)


class Search(Protocol):
    """A phase with rounds. What `absorb` must know of a proposal goes in `colony.memory`.

    With `reads_vectors = True` a search finds residuals and constraints in `Block.outputs`.
    It may give a `Portfolio` these hints:

    - `appetite(task)`: a factor on its share. With 0 it is left out.
    - `urge(colony, task)`: a further factor, which may change during a run.
    - `head_start(task)`: the evaluations that it gets before the shares apply.
    - `only_refines(colony)`: whether its last turn merely polished another search's find.
    - `goes_free(colony)`: whether it keeps the turn, at no charge.
    """

    def propose(self, colony: Colony, dice: Dice, task: Task) -> tuple[Colony, Array]:
        """The next `block_size(task)` points."""
        ...

    def absorb(self, colony: Colony, block: Block, task: Task) -> tuple[Colony, Array]:
        """Learn from them. Also `block.ending`, or else infinity."""
        ...


def has_rounds(phase: Any) -> bool:
    return getattr(phase, "has_rounds", hasattr(phase, "propose") and hasattr(phase, "absorb"))


def played(search: Search, colony: Colony, key: draws.Key, task: Task, evals: int) -> Colony:
    """As many blocks of `search` as fit in `evals` evaluations, as an ordinary phase."""

    def play(before: Colony, key: draws.Key) -> tuple[Colony, None]:
        colony, x = search.propose(before, Dice.of(key, task), task)
        x = task.box.confine(x)
        outputs = task.measure(x, colony.noise_keys(task, len(x)))
        colony = colony.noted(task.judge(x, outputs)[0]).charge(jnp.int32(len(x)))
        block = Block.of(colony, task, x, outputs, better(colony.best, before.best))
        return search.absorb(colony, block, task)[0], None

    return lax.scan(play, colony, draws.split(key, max(evals // block_size(task), 1)))[0]
