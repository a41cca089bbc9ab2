"""The methods that the searches had in the first release, for programs that call or override them.

Nothing here runs otherwise. The methods have no docstrings, and so stay out of the manual.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.colony import Colony
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.pytree import PyTree, select
from jax_meabc.searches.context import Context, context_without_task
from jax_meabc.searches.descent.layout import Layout
from jax_meabc.searches.random_bits import RandomBits
from jax_meabc.searches.scheduler import STATE_NAME, Accounts
from jax_meabc.searches.search import rank_block
from jax_meabc.searches.traits import ReleasedSearch


class ReleasedWeights(ReleasedSearch):
    """The earlier names of `weight` and `warmup_evals`."""

    def appetite(self: Any, task: Task) -> float:
        return self.weight(task)

    def head_start(self: Any, task: Task) -> int:
        return self.warmup_evals(task)


class ReleasedSuccessHistory(ReleasedSearch):
    """The earlier form of `SuccessHistory.boost`."""

    def urge(self: Any, colony: Colony, task: Task) -> ArrayLike:
        return self.boost(self._read_state(colony), Context(colony, task))


class ReleasedNewton(ReleasedWeights):
    """The earlier forms of `Newton`'s hints, `ask` and `tell`."""

    _uncalled: ClassVar[tuple[str, ...]] = ("iteration", "learnt")

    def goes_free(self: Any, colony: Colony) -> ArrayLike:
        return self.keeps_turn(self._read_state(colony), context_without_task(colony))

    def only_refines(self: Any, colony: Colony) -> ArrayLike:
        return self.is_polishing(self._read_state(colony), context_without_task(colony))

    def iteration(self: Any, colony: Colony, dice: RandomBits, task: Task) -> tuple[PyTree, Array]:
        # All the blocks of one iteration, and the state in which the first of them is pending.
        context = Context(colony, task)
        state = self._read_state(colony)
        source = state.source._replace(is_coarse=jnp.bool_(False))  # as they then began
        first, x = self.ask(state._replace(source=source), dice, context)
        blocks = [x]
        for number in range(1, Layout.of(task).num_blocks):
            later = first._replace(iteration=first.iteration._replace(block=jnp.int32(number)))
            blocks.append(self.ask(later, dice, context)[1])
        return first, jnp.concatenate(blocks)

    def learnt(
        self: Any, colony: Colony, x: Array, table: Array, task: Task, like: Outputs
    ) -> PyTree:
        # The state once the points of `iteration` have given the rows of `table`.
        present = [part for part in (like.inequalities, like.equalities) if part is not None]
        ends = np.cumsum([1, *(part.shape[1] for part in present)])
        state = self._read_state(colony)
        for rows in np.split(np.arange(len(x)), Layout.of(task).num_blocks):
            value, *constraints, residuals = jnp.split(table[rows], ends, axis=1)
            outputs = Outputs(value[:, 0], None, None, residuals, *(constraints or (None, None)))
            batch = rank_block(colony, task, x[rows], outputs, jnp.bool_(False))
            told, _ = self.tell(state, batch, Context(colony, task))
            state = select(state.iteration.block == rows[0] // len(rows), told, state)
        return state


class ReleasedPortfolio(ReleasedSearch):
    """The earlier forms of `Portfolio`'s accounting."""

    _uncalled: ClassVar[tuple[str, ...]] = ("turn", "settle", "settled")

    def turn(self, colony: Colony) -> Array:
        return colony.memory[STATE_NAME].turn

    def settled(self: Any, colony: Colony, spent: Array, improved: Array, task: Task) -> Colony:
        return self._end_turn(colony, spent, improved, task)

    def settle(
        self: Any,
        accounts: Accounts,
        turn: Array,
        spent: Array,
        improved: Array,
        task: Task | None = None,
    ) -> Accounts:
        # The first release's rule, in which only the holder has a bonus and no hints apply.
        shares = self.shares if task is None else [member.share for member in self._members(task)]
        accounts = Accounts(*accounts)
        if len(shares) != len(accounts.virtual_time):
            raise ValueError(
                f"the accounts are of {len(accounts.virtual_time)} searches, not {len(shares)}; "
                "pass the run's task, which decides the searches that take part"
            )
        credit = 0.8 * accounts.success_rate + 0.2 * improved.astype(accounts.success_rate.dtype)
        accounts = accounts._replace(
            success_rate=jnp.where(accounts.is_member(turn), credit, accounts.success_rate),
            best_owner=jnp.where(improved, turn, accounts.best_owner),
        )
        bonuses = accounts.bonuses(self.holder_bonus, self.credit_bonus)
        bonuses = jnp.where(accounts.is_member(accounts.best_owner), bonuses, 1)
        time = accounts.virtual_time
        strides = jnp.maximum(spent, 1).astype(time.dtype) / (
            jnp.array(shares, time.dtype) * bonuses
        )
        time += jnp.where(accounts.is_member(turn), strides, 0)
        return accounts._replace(virtual_time=time - time.min())
