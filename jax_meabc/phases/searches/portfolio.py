"""Share the budget among searches by what each has lately achieved."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_meabc.colony import Colony, better
from jax_meabc.draws import Key
from jax_meabc.model import checks
from jax_meabc.model.task import Task
from jax_meabc.phases.phase import Phase, prepare_all
from jax_meabc.pytree import node


class Accounts(NamedTuple):
    debt: Array  # each search's evaluations, divided by its share at the time
    credit: Array  # how often its recent turns improved the best point
    holder: Array  # the search that found the best point


@node
class Portfolio:
    """Give each cycle to the search that is furthest behind its share of the evaluations.

    Attributes:
        shares: Each search's share while none stands out. No search is ever starved.
        holder_bonus: The factor on the share of the search that found the best point.
        credit_bonus: The further factor for a search whose every turn improves the best point.
    """

    searches: tuple[Phase, ...]
    shares: tuple[Any, ...]
    holder_bonus: Any = 3.0
    credit_bonus: Any = 3.0
    branches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not 0 < len(self.searches) == len(self.shares):
            raise ValueError("a portfolio needs one or more searches, and a share for each")
        checks.settle(
            self,
            searches=tuple(self.searches),
            shares=tuple(checks.real("share", share, 1e-6) for share in self.shares),
            holder_bonus=checks.real("holder_bonus", self.holder_bonus, 1),
            credit_bonus=checks.real("credit_bonus", self.credit_bonus, 1),
        )

    def cost(self, sources: int) -> int:
        return max(search.cost(sources) for search in self.searches)

    def prepare(self, colony: Colony, task: Task) -> Colony:
        nothing = jnp.zeros(len(self.searches), task.box.dtype)
        colony = prepare_all(self.searches, colony, task)
        return colony.remember(accounts=Accounts(nothing, nothing, jnp.int32(-1)))

    def settle(self, accounts: Accounts, turn: Array, spent: Array, improved: Array) -> Accounts:
        debt, credit, holder = accounts
        numbers = jnp.arange(len(debt), dtype=jnp.int32)
        credit = jnp.where(
            numbers == turn, 0.8 * credit + 0.2 * improved.astype(debt.dtype), credit
        )
        holder = jnp.where(improved, turn, holder)
        bonus = self.holder_bonus * (1 + (self.credit_bonus - 1) * credit)
        share = jnp.array(self.shares, debt.dtype) * jnp.where(numbers == holder, bonus, 1)
        debt += jnp.where(numbers == turn, jnp.maximum(spent, 1).astype(debt.dtype) / share, 0)
        return Accounts(debt - debt.min(), credit, holder)

    def __call__(self, colony: Colony, key: Key, task: Task) -> Colony:
        accounts = colony.memory["accounts"]
        turn = jnp.argmin(accounts.debt).astype(jnp.int32)
        turns = [lambda colony, s=search: s(colony, key, task) for search in self.searches]
        after = lax.switch(turn, turns, colony)
        spent, improved = after.nfev - colony.nfev, better(after.best, colony.best)
        return after.remember(accounts=self.settle(accounts, turn, spent, improved))
