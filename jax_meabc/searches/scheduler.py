"""Stride scheduling (Waldspurger and Weihl 1995), with shares that follow progress.

Each member has a virtual time, and the one with the least has the next turn. A turn of k
evaluations advances its time by k / (share × bonus), so that members get evaluations in proportion
to their shares and bonuses.

The bonus follows progress for each evaluation. A turn that improves the run's best by Δ has the
rate g = Δ / k. With G the highest recent rate of any other member, it earns

    reward = (g / (g + G))²,

which is near 1 for the fastest member and near 0 for one that only crawls, whatever the scale of
the values. The success rate r follows the rewards, and the bonus is 1 + (credit_bonus − 1) r. That
of the member that found the best point is multiplied by `holder_bonus`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_meabc.evaluation.points import Points
from jax_meabc.searches.stagnation import without_x

# The names of its two states in `Colony.memory`.
STATE_NAME = "accounts"
PROGRESS_NAME = "Portfolio"

# These were tuned. A success rate r moves towards a higher reward by the first fraction, and
# towards a lower one by the second times √r. So it falls as a power of the turns since its last
# success, and a search that succeeds seldom is not forgotten in between.
RISE = 0.5
FALL = 0.1
# What is kept of a member's recent rate after a turn of its own, and after another's.
OWN_TURN_DECAY = 0.3
OTHER_TURN_DECAY = 0.97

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
        """Begin each member one block into its time, less its head start; an idle one never."""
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

    def record_reward(self, turn: Array, reward: Array, is_polishing: Array) -> "Accounts":
        """Record the reward of member `turn`. Polishing the best point gives no ownership."""
        rate = self.success_rate
        fraction = jnp.where(reward > rate, RISE, FALL * jnp.sqrt(rate))
        return self._replace(
            success_rate=jnp.where(self.is_member(turn), rate + fraction * (reward - rate), rate),
            best_owner=jnp.where((reward > 0) & ~is_polishing, turn, self.best_owner),
        )

    def bonuses(self, holder_bonus: ArrayLike, credit_bonus: ArrayLike) -> Array:
        """Return each member's bonus."""
        for_ownership = jnp.where(self.is_member(self.best_owner), holder_bonus, 1)
        return for_ownership * (1 + (credit_bonus - 1) * self.success_rate)

    def charge(self, is_charged: Array, evals: ArrayLike, shares: Array) -> "Accounts":
        """Advance the time of the members in the mask. The origin moves, to keep times small."""
        time = self.virtual_time
        strides = jnp.asarray(evals).astype(time.dtype) / shares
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


class Progress(NamedTuple):
    """What the members have lately gained, and the turn that is under way."""

    rates: Array  # each member's recent g
    turn_evals: Array  # k, so far
    best_before: Points  # the run's best when the turn began, without coordinates

    @classmethod
    def init(cls, num_members: int, best: Points) -> "Progress":
        """Return the state before the first turn."""
        return cls(jnp.zeros(num_members, best.value.dtype), jnp.int32(0), without_x(best))

    def end_turn(self, had_turn: Array, best: Points) -> tuple["Progress", Array]:
        """Return the state after a turn that has left the run's `best`, and the turn's reward."""
        before = self.best_before
        old, new = before.value, best.value
        if before.violation is not None and best.violation is not None:
            is_more_feasible = best.violation < before.violation
            old = jnp.where(is_more_feasible, before.violation, old)
            new = jnp.where(is_more_feasible, best.violation, new)
        gain = jnp.where(new < old, old - jnp.where(new < old, new, 0), 0)
        is_first_value = gain == jnp.inf  # it has no rate, and earns the full reward
        rate = jnp.where(is_first_value, 0, gain) / self.turn_evals.astype(gain.dtype)

        rival = jnp.where(had_turn, 0, self.rates).max()
        reward = (rate / jnp.where(rate > 0, rate + rival, 1)) ** 2
        own = OWN_TURN_DECAY * self.rates + (1 - OWN_TURN_DECAY) * rate
        rates = jnp.where(had_turn, own, OTHER_TURN_DECAY * self.rates)
        return Progress(rates, jnp.int32(0), without_x(best)), jnp.where(is_first_value, 1, reward)
