"""What repeated samples of a point show under noise: their moments, and whether it is feasible.

A noisy constraint g holds if E[g] ≤ 0. With the mean ḡ of k samples and its standard error s, the
tests here compare ḡ + z s with 0. They take ḡ to be normal, and so are heuristics for a constraint
that rare events decide. An equality h can only be refuted: it holds while |h̄| − tolerance ≤ z s.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jax_meabc.colony import Colony
from jax_meabc.evaluation.derivatives import constraint_columns
from jax_meabc.evaluation.task import Outputs, Task
from jax_meabc.searches.context import Context
from jax_meabc.searches.descent.layout import Layout

# The groups of a race's samples. Those that are held out decide nothing.
INCUMBENT, CHALLENGER, INCUMBENT_HELD_OUT, CHALLENGER_HELD_OUT = GROUPS = range(4)

STATE_NAME = "race_samples"  # in `Colony.memory`: the `Moments` of a race's two points
MIN_SAMPLES = 30  # the usual rule for taking a mean to be normal

# Values of z. The first is the one-sided 95% quantile. The others are chosen, none below the last
# so that a point which passed one test seldom fails the one before.
Z_REPORT = 1.645  # for the result to count as feasible
Z_ACCEPT = 2.5  # for a challenger to count as feasible
Z_DECISIVE = 4.0  # for a test that is repeated after every block
Z_AIM = Z_DECISIVE  # the margin at which MA-ES aims

# The run so far is at least about this many times as long as a race. They were tuned.
RUN_TO_RACE_RATIO = 400
RUN_TO_RACE_RATIO_IF_CONSTRAINED = 25


class Moments(NamedTuple):
    """The samples of points so far: of the value in column 0, and then of `noisy_columns`."""

    size: Array  # the number of samples
    mean: Array
    variance: Array  # pooled within blocks, which are all of one size

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: DTypeLike) -> "Moments":
        """Return the moments of no samples."""
        zeros = jnp.zeros(shape, dtype)
        return cls(zeros, zeros, zeros)

    def add(self, samples: Array) -> "Moments":
        """Add a block of independent samples, on the leading axis. Equal ones add no rounding."""
        deviations = samples - samples[:1]
        size = self.size + len(samples)
        weight = len(samples) / size
        mean = samples[0] + deviations.mean(axis=0)
        return Moments(
            size=size,
            mean=self.mean + weight * (mean - self.mean),
            variance=self.variance + weight * (deviations.var(axis=0, ddof=1) - self.variance),
        )

    def of_point(self, index: int) -> "Moments":
        """Return the moments of one of the points."""
        return Moments(*(field[index] for field in self))

    @property
    def stderr(self) -> Array:
        """The standard error of each mean."""
        return jnp.sqrt(self.variance / jnp.maximum(self.size, 1))


def race_samples(colony: Colony) -> Moments | None:
    """Return the moments of the reported point and of its challenger, if the run has races."""
    return colony.memory.get(STATE_NAME)


def groups(block_size: int) -> np.ndarray:
    """Return the group of each row of a race's block, but for an odd last one, which is unused."""
    return np.resize([*GROUPS, INCUMBENT, CHALLENGER], block_size // 2 * 2)


def rows_in(group: int, block_size: int) -> int:
    """Return the samples that each block adds to a group."""
    return int(np.sum(groups(block_size) == group))


def blocks_in_race(context: Context) -> Array:
    """Return the length of a whole race, which grows with the run."""
    is_constrained = context.task._has_noisy_constraints
    ratio = RUN_TO_RACE_RATIO_IF_CONSTRAINED if is_constrained else RUN_TO_RACE_RATIO
    least = (
        math.ceil(MIN_SAMPLES / rows_in(CHALLENGER, context.block_size)) if is_constrained else 1
    )
    return jnp.maximum(2 + context.nfev // (ratio * context.block_size), least)


def noisy_columns(outputs: Outputs, task: Task) -> Array:
    """Return the values of all inequalities and then all equalities, if any may be noisy."""
    if not task._has_noisy_constraints:
        return outputs.value[:, None][:, :0]
    return constraint_columns(outputs)


def mark_equalities(task: Task) -> np.ndarray:
    """Return which of the `noisy_columns` are equalities."""
    if not task._has_noisy_constraints:
        return np.zeros(0, bool)
    return Layout.of(task).is_equality


def mean_violation(point: Moments, z: float, task: Task) -> Array:
    """Return Σ max(ḡ + z s, 0) + Σ max(|h̄| − tolerance − z′ s, 0).

    No test can confirm an equality, so z′ is `Z_ACCEPT`, unless a negative z asks for more.
    """
    mean = point.mean[1:]
    stderr = point.stderr[1:]
    of_equality = abs(mean) - task.problem.tolerance - max(-z, Z_ACCEPT) * stderr
    excess = jnp.where(mark_equalities(task), of_equality, mean + z * stderr)
    return jnp.maximum(excess, 0).sum()


def possible_violation(point: Moments, z: float, task: Task) -> Array:
    """Return `mean_violation`, which is never quite 0 if there are too few samples."""
    violation = mean_violation(point, z, task)
    least = jnp.where(point.size[0] < MIN_SAMPLES, jnp.finfo(violation.dtype).tiny, 0)
    return jnp.maximum(violation, least)
