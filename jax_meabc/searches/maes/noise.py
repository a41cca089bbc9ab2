"""What MA-ES adds under noise. A problem without noise compiles none of it.

The first restart begins at the run's first point, which is `x0` if that is given. Its first blocks
pair each sample with that point, and σ is halved until some sample is as good as its partner.

The estimate of the minimiser is an average of the means (Polyak and Juditsky 1992). Later means
weigh more, and so do those of a narrower distribution.

In many variables the step is that of Salimans et al. (2017). The samples are mirrored, m ± σ d.
Each pair may share a key, and is ranked by the difference within it, so that a generation averages
over many keys. The mean's learning rate c_m falls as in stochastic approximation. Samples beyond a
bound are projected, since a penalty would drown the small differences.

Ranking by sampled constraints g would lead to where half of the samples are feasible. So samples
are ranked by g + b, and b follows the iteration of Robbins and Monro (1951),

    b ← b + η (a generation's mean of g + margin),

which is at rest only where E[g] = −margin, whatever the distribution of the noise. The margin is
what a race needs to show that a point is feasible.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.evaluation.points import Points, better, ranks, relax_violation
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.model.box import Box
from jax_meabc.pytree import replace, select
from jax_meabc.searches import samples
from jax_meabc.searches.context import Context
from jax_meabc.searches.maes.distribution import Gaussian

# These were tuned.
MANY_VARIABLES = 50
AVERAGING_WEIGHT = 2  # of `averaging_weight`
MAX_START_SPREAD = 0.5  # of a start that is drawn, as a fraction of the box about its centre
AVERAGING_RATE = 10  # after t generations, the average spans about t / this
FIRST_MEAN_RATE = 2  # c_m = this / √(1 + blocks / MEAN_RATE_BLOCKS)
MEAN_RATE_BLOCKS = 100
MAX_SPREAD = 4  # for `may_hide_ranks`, in standard deviations of the noise

# These are chosen.
OFFSET_RATE = 0.02  # η / √λ, since a larger population λ measures g better
MAX_OFFSET_RATE = 0.5
MAX_OFFSET = 2  # in standard deviations. That of an inactive constraint would fall without end


class NoiseState(NamedTuple):
    """The part of MA-ES's state that exists only under noise."""

    is_scaling: Array  # whether the first σ is still being sought
    average: Array  # of the means
    num_averaged: Array  # t = Σ σ² / σᵢ², over the restart's generations i
    offsets: Array  # b, for each of `samples.noisy_columns`

    @classmethod
    def init(cls, context: Context) -> "NoiseState":
        """Return the state before the first restart."""
        dtype = context.box.dtype
        offsets = jnp.zeros(len(samples.mark_equalities(context.task)), dtype)
        return cls(jnp.bool_(False), context.best.x, jnp.zeros((), dtype), offsets)

    def restart(self, mean: Array, is_first: Array) -> "NoiseState":
        """Return the state at the start of a restart."""
        zero = jnp.zeros_like(self.num_averaged)
        return self._replace(is_scaling=is_first, average=mean, num_averaged=zero)

    def pair_with_mean(self, d: Array) -> Array:
        """Return the steps, with 0 in the even rows while the first σ is being sought."""
        return jnp.where(self.is_scaling & (np.arange(len(d)) % 2 == 0)[:, None], 0, d)

    def scale(
        self, before: Gaussian, updated: Gaussian, points: Points, context: Context
    ) -> tuple["NoiseState", Gaussian]:
        """Return the state and the distribution: `updated`, unless this block only tested σ."""
        is_too_wide = better(points[:-1:2], points[1::2], context.slack).all()
        scaled = before._replace(sigma=jnp.where(is_too_wide, before.sigma / 2, before.sigma))
        state = self._replace(is_scaling=self.is_scaling & is_too_wide)
        return state, select(self.is_scaling, scaled, updated)

    def add_generation(self, before: Gaussian, after: Gaussian, age: Array) -> "NoiseState":
        """Return the state with the new mean in the average. t is held to the restart's `age`."""
        t = self.num_averaged * (after.std.mean() / before.std.mean()) ** 2
        age = age.astype(t.dtype)
        t = jnp.where(t < age, t, age)
        weight = AVERAGING_RATE / (AVERAGING_RATE + t)
        average = self.average + weight * (after.mean - self.average)
        return self._replace(average=average, num_averaged=t + 1)

    def offset_constraints(
        self, points: Points, outputs: Outputs, num_blocks: Array, context: Context
    ) -> tuple["NoiseState", Points]:
        """Return the state with new offsets b, and the points with the violation of g + b."""
        raced = samples.race_samples(context._colony)
        if raced is None or points.violation is None or not len(self.offsets):
            return self, points
        is_equality = samples.mark_equalities(context.task)
        g = samples.noisy_columns(outputs, context.task)
        std = jnp.sqrt(raced.variance[:, 1:].max(axis=0))
        per_block = samples.rows_in(samples.CHALLENGER, context.block_size)
        race_size = per_block * samples.blocks_in_race(context).astype(g.dtype)
        margin = jnp.where(is_equality, 0, samples.Z_AIM * std / jnp.sqrt(race_size))
        error = jnp.where(jnp.isfinite(g), g + margin[None], 0).mean(axis=0)
        num_blocks = num_blocks.astype(g.dtype)
        eta = jnp.minimum(OFFSET_RATE * jnp.sqrt(num_blocks * len(g)), MAX_OFFSET_RATE)
        offsets = self.offsets + eta / num_blocks * error
        offsets = jnp.clip(offsets, -MAX_OFFSET * std, MAX_OFFSET * std)

        shifted = g + offsets[None]
        band = context.task.problem.tolerance + std  # or no sample would meet a noisy equality
        excess = jnp.where(is_equality[None], abs(shifted) - band[None], shifted)
        violation = jnp.maximum(excess, 0).sum(axis=1)
        violation = jnp.where(points.violation < jnp.inf, violation, jnp.inf)
        return self._replace(offsets=offsets), replace(points, violation=violation)


def is_mirrored(task: Task) -> bool:
    """Return whether the problem is noisy, and has so many variables that samples come in pairs."""
    return task.problem.noisy and task.box.dim > MANY_VARIABLES


def averaging_weight(task: Task) -> int:
    """Return the factor on the shares of MA-ES and of races, where single samples gain little."""
    return AVERAGING_WEIGHT if is_mirrored(task) or task._has_noisy_constraints else 1


def mirror(z: Array) -> Array:
    """Return `z` with each odd row replaced by the negative of the one before."""
    return jnp.where((np.arange(len(z)) % 2 == 1)[:, None], -z[_partners(len(z))], z)


def mean_rate(age: Array, box: Box) -> Array:
    """Return c_m for mirrored samples, after `age` blocks."""
    return FIRST_MEAN_RATE / jnp.sqrt(1 + age.astype(box.dtype) / MEAN_RATE_BLOCKS)


def noisy_ranks(points: Points, context: Context) -> Array:
    """Return the ranks that move the mean."""
    value = points.value
    if is_mirrored(context.task):
        other = value[_partners(len(value))]
        value = jnp.where(value == other, 0, value - other)
    violation = relax_violation(points.violation, context.slack)
    if context.task._has_noisy_constraints and violation is not None:
        # If all samples of a key fail alike, their values must not lead further out.
        value = jnp.where(violation > 0, 0, value)
    return ranks(replace(points, value=value), context.slack)


def may_hide_ranks(values: Array, context: Context) -> Array | bool:
    """Return whether the noise that races have measured is much of a block's spread of values."""
    raced = samples.race_samples(context._colony)
    return raced is None or values.var() <= MAX_SPREAD**2 * raced.variance[samples.INCUMBENT, 0]


def shrinkage(box: Box) -> float:
    """Return the factor on a restart's first σ, with which its steps stop growing longer with n."""
    return min(math.sqrt(MANY_VARIABLES / box.dim), 1)


def draw_in(x: Array, box: Box) -> Array:
    """Return a uniform point `x` moved towards the centre of the box, as a start under noise."""
    centre = box.from_unit(jnp.full((1, box.dim), 0.5, box.dtype))[0]
    spread = min(shrinkage(box), MAX_START_SPREAD)
    return jnp.where(box.continuous, centre + spread * (x - centre), x)


def _partners(count: int) -> np.ndarray:
    """Return the other row of each row's pair. An odd last one is its own."""
    return np.minimum(np.arange(count) ^ 1, count - 1)
