"""Where the points of one iteration lie in its blocks.

    trial steps | the differences | other starts, to fill the last block

There is a difference for each variable that may be continuous. The first row is the main trial, at
which they are taken. With JAX's derivatives, that row is the only one evaluated, unless
the round is a `SharedRound`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.evaluation.derivatives import count_constraints, has_gauss_newton
from jax_meabc.evaluation.task import Task
from jax_meabc.model.kinds import MAY_BE_CONTINUOUS
from jax_meabc.pytree import replace
from jax_meabc.searches.blocks import block_size
from jax_meabc.searches.descent.step_rule import TRIAL_FACTORS

MIN_TRIALS = 3  # the main step, a shorter one and a longer one
PROBES = slice(1, 3)  # the rows that test for noise, in place of trial steps, at a first point


class Layout(NamedTuple):
    """The sizes of an iteration, which are fixed for a task."""

    dim: int
    differenced: np.ndarray  # the coordinate of each difference
    block_size: int
    num_blocks: int
    num_trials: int
    num_columns: int  # of each point's outputs, in the order of `as_columns`
    is_equality: np.ndarray  # for each constraint

    @classmethod
    def of(cls, task: Task) -> "Layout":
        """Return the layout for a task."""
        dim = task.box.dim
        size = block_size(task)
        differenced = np.flatnonzero(task.box.kinds.mask(*MAY_BE_CONTINUOUS)).astype(np.int32)
        num_blocks = math.ceil((len(differenced) + MIN_TRIALS) / size)
        num_trials = min(num_blocks * size - len(differenced), len(TRIAL_FACTORS))
        if not (task.constrained or has_gauss_newton(task)):  # this spares a trace
            return cls(dim, differenced, size, num_blocks, num_trials, 1, np.zeros(0, bool))
        like = replace(task, detailed=True).outputs_like(1)
        num_constraints = count_constraints(like)
        num_inequalities = 0 if like.inequalities is None else like.inequalities.shape[1]
        num_residuals = (
            like.residuals.size if like.residuals is not None and has_gauss_newton(task) else 0
        )
        is_equality = np.arange(num_constraints) >= num_inequalities
        num_columns = 1 + num_constraints + num_residuals
        return cls(dim, differenced, size, num_blocks, num_trials, num_columns, is_equality)

    @property
    def num_rows(self) -> int:
        """The points in all of its blocks."""
        return self.num_blocks * self.block_size

    @property
    def differences(self) -> slice:
        """The rows of the differences."""
        return slice(self.num_trials, self.num_trials + len(self.differenced))

    @property
    def difference_rows(self) -> np.ndarray:
        """The row in which each coordinate is shifted. One that is not has the main trial's, 0."""
        rows = np.zeros(self.dim, np.int32)
        rows[self.differenced] = np.arange(self.differences.start, self.differences.stop)
        return rows

    def at_shifted(self, table: Array) -> Array:
        """Return the outputs with each coordinate shifted, from those of all rows."""
        if len(self.differenced) == self.dim:
            return table[self.differences]
        return table[self.difference_rows]

    def block(self, number: Array, trials: Array, shifted: Array, others: Array) -> Array:
        """Return block `number`, given each coordinate `shifted` and a block of `others`."""
        first_row = 0 if self.num_blocks == 1 else number * self.block_size
        rows = (first_row + jnp.arange(self.block_size, dtype=jnp.int32))[:, None]
        is_shifted = rows == self.difference_rows[None]
        x = jnp.where(is_shifted, shifted[None], trials[:1])
        if self.num_rows > self.differences.stop:
            x = jnp.where(rows < self.differences.stop, x, others)
        padded_trials = jnp.pad(trials, ((0, self.block_size - self.num_trials), (0, 0)))
        return jnp.where(rows < self.num_trials, padded_trials, x)
