"""Stride scheduling (Waldspurger and Weihl 1995), with shares that follow success.

Each member has a virtual time, and the one with the least has the next turn. A turn that costs c
advances its time by c / (share × bonus), so that members spend in proportion to those products.

A turn succeeds if it improves the run's best point, by however little. A member that has failed k
times since it last succeeded has the success rate r = 1 / (1 + k), or 0 if it has never succeeded
or its restarts only find that point again. Its bonus is 1 + (credit_bonus − 1) r, times
`holder_bonus` if it found the best point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

# The names of its two states in `Colony.memory`.
STATE_NAME = "accounts"
TURN_NAME = "Portfolio"

NOBODY = -1


class Accounts(NamedTuple):
    """What each member has had, and has earned."""

    virtual_time: Array  # of each member
    success_rate: Array  # r, of each member
    best_owner: Array  # the member that found the best point, or `NOBODY`

    @classmethod
    def init(
        cls, shares: Array, warmup_evals: list[int], block_size: int, is_idle: ArrayLike = False
    ) -> "Accounts":
        """Charge each member for one block, less its `warmup_evals`. An idle one gets no turn."""
        virtual_time = (block_size - np.array(warmup_evals, shares.dtype)) / shares
        virtual_time = jnp.where(is_idle & ~jnp.all(is_idle), jnp.inf, virtual_time)
        return cls(virtual_time, jnp.zeros_like(virtual_time), jnp.int32(NOBODY))

    @property
    def turn(self) -> Array:
        """The member whose turn it is."""
        return lax.argmin(self.virtual_time, 0, jnp.int32)

    def is_member(self, index: Array) -> Array:
        """Return a mask over the members that is true at `index`."""
        return jnp.arange(len(self.virtual_time), dtype=jnp.int32) == index

    def record(
        self, turn: Array, has_succeeded: Array, is_polishing: Array, is_exhausted: Array
    ) -> "Accounts":
        """Record a turn of member `turn`. Polishing the best point gives no ownership."""
        rate = self.success_rate
        after_failure = jnp.where(is_exhausted, 0, rate / (1 + rate))  # 1 / r grows by 1
        new_rate = jnp.where(has_succeeded, 1, after_failure)
        return self._replace(
            success_rate=jnp.where(self.is_member(turn), new_rate, rate),
            best_owner=jnp.where(has_succeeded & ~is_polishing, turn, self.best_owner),
        )

    def bonuses(self, holder_bonus: ArrayLike, credit_bonus: ArrayLike) -> Array:
        """Return each member's bonus."""
        for_ownership = jnp.where(self.is_member(self.best_owner), holder_bonus, 1)
        return for_ownership * (1 + (credit_bonus - 1) * self.success_rate)

    def charge(self, is_charged: Array, cost: ArrayLike, shares: Array) -> "Accounts":
        """Advance the time of the members in the mask. The origin moves, to keep times small."""
        time = self.virtual_time
        strides = jnp.asarray(cost).astype(time.dtype) / shares
        return self._replace(virtual_time=time - time.min() + jnp.where(is_charged, strides, 0))

    # The names of earlier releases.

    @property
    def debt(self) -> Array:
        return self.virtual_time

    @property
    def credit(self) -> Array:
        return self.success_rate

    @property
    def holder(self) -> Array:
        return self.best_owner


class Turn(NamedTuple):
    """The turn that is under way, which may last several blocks."""

    cost: Array  # so far, in evaluations
    has_succeeded: Array

    @classmethod
    def init(cls, dtype: DTypeLike) -> "Turn":
        """Return a turn that has not begun."""
        return cls(jnp.zeros((), dtype), jnp.bool_(False))

    def extend(self, cost: ArrayLike, improved: Array) -> "Turn":
        """Return the turn after one more block, which may have `improved` the run's best point."""
        return Turn(self.cost + jnp.asarray(cost, self.cost.dtype), self.has_succeeded | improved)
