"""Pack what one of the user's functions returns at one point into a row of numbers.

The same code runs in JAX and, for `host` functions, in NumPy: `xp` is either module. A padded row
has a size that is fixed beforehand, so a program never has to learn what a Python function returns.

A row is made of segments of two kinds. The parts in brackets are there only if it is `detailed`.

    objective segment:   value, [residuals, for least squares]; or the values of several objectives
    constraint segment:  violation, number of violated constraints, [constraint values]

The row of a constraint function is one constraint segment. The objective's row is an objective
segment, followed by a constraint segment for each `from_aux` constraint.
"""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType

import numpy as np
from jax.typing import DTypeLike

from jax_meabc.evaluation.outputs import (
    check_objective,
    objective_leaves,
    real_leaves,
    residual_leaves,
    split_aux,
)
from jax_meabc.model.arrays import as_plain
from jax_meabc.pytree import Leaf, PyTree

# The columns of an objective segment.
VALUE = 0
RESIDUALS = slice(1, None)

# The columns of a constraint segment.
VIOLATION = 0
NUM_VIOLATED = 1
NUM_TOTALS = 2
TOTALS = slice(None, NUM_TOTALS)  # the two columns above, which add up over the functions
CONSTRAINT_VALUES = slice(NUM_TOTALS, None)

# These sizes are chosen.
MIN_SKETCH_SIZE = 256
SKETCH_SIZE_PER_VARIABLE = 4
MAX_GAUSS_NEWTON_DIM = 2000  # its matrix is dense
PADDED_CONSTRAINTS = 64  # the constraint values in a padded segment


def sketch_size_for(dim: int) -> int:
    """Return the most residuals in a segment. More are compressed by `_sketch_residuals`."""
    if dim > MAX_GAUSS_NEWTON_DIM:
        return MIN_SKETCH_SIZE
    return max(MIN_SKETCH_SIZE, SKETCH_SIZE_PER_VARIABLE * dim)


def constraint_vector(xp: ModuleType, output: PyTree, dtype: DTypeLike) -> Leaf:
    """Return all the numbers in the output of a constraint function, as one vector."""
    return _concatenate_leaves(xp, real_leaves(output, "a constraint"), dtype)


def residual_vector(xp: ModuleType, output: PyTree, dtype: DTypeLike) -> Leaf:
    """Return all the real residuals in the output of a least-squares objective, as one vector."""
    return _concatenate_leaves(xp, residual_leaves(output), dtype)


def _concatenate_leaves(xp: ModuleType, leaves: list[Leaf], dtype: DTypeLike) -> Leaf:
    """Return the leaves as one vector of `dtype`, which is empty if there are none."""
    vectors = [xp.ravel(xp.asarray(leaf)).astype(dtype) for leaf in leaves]
    return vectors[0] if len(vectors) == 1 else xp.concatenate([xp.zeros(0, dtype), *vectors])


@functools.lru_cache(maxsize=8)
def _draw_signs(count: int) -> np.ndarray:
    """Return `count` random signs, which are the same in every call and every process."""
    return np.random.RandomState(0).randint(2, size=count).astype(np.int8) * 2 - 1


def _sketch_residuals(xp: ModuleType, residuals: Leaf, size: int) -> Leaf:
    """Return Sr, a vector of length `size` that stands for the residuals r in inner products.

    If r fits, S pads it with zeros, and inner products are exact. Otherwise S is a count sketch
    (Charikar, Chen and Farach-Colton 2002): (Sr)ₖ = Σ σᵢrᵢ over all i with i mod `size` = k, for
    random signs σ. Then E[(Sa)ᵀ(Sb)] = aᵀb, so the Gauss-Newton matrix JᵀJ is unbiased.
    """
    if len(residuals) == 0:
        return xp.zeros(size, residuals.dtype)
    if len(residuals) > size:
        residuals = residuals * _draw_signs(len(residuals)).astype(residuals.dtype)
    padded = xp.concatenate([residuals, xp.zeros(-len(residuals) % size, residuals.dtype)])
    return padded if len(padded) == size else padded.reshape(-1, size).sum(axis=0)


@dataclasses.dataclass(frozen=True)
class ConstraintPacker:
    """Packs the output c of a constraint function into a constraint segment.

    The violation is Σ max(cᵢ, 0) for inequalities, and Σ max(|cᵢ| − tolerance, 0) for equalities.
    A NaN counts as an infinite violation.

    Attributes:
        is_equality: Whether the constraints are c = 0, rather than c ≤ 0.
        detailed: Whether the segment holds c itself.
        padded: Whether c is brought to `PADDED_CONSTRAINTS` values, whatever its length.
    """

    is_equality: bool
    detailed: bool
    padded: bool

    @property
    def size(self) -> int:
        """Return the length of a padded row."""
        return NUM_TOTALS + (PADDED_CONSTRAINTS if self.detailed else 0)

    @property
    def segment_sizes(self) -> list[int]:
        """Return the length of each segment of a padded row, which has only one."""
        return [self.size]

    @property
    def blank(self) -> np.ndarray:
        """Return the padded row of a failed call: one constraint, infinitely violated."""
        row = np.full(self.size, np.inf)
        row[NUM_VIOLATED] = 1
        return row

    def __call__(self, xp: ModuleType, output: PyTree, tolerance: Leaf) -> Leaf:
        """Return the row for the function's `output`, in the dtype of `tolerance`."""
        values = constraint_vector(xp, output, tolerance.dtype)
        excess = abs(values) - tolerance if self.is_equality else values
        violations = xp.where(xp.isnan(excess), xp.inf, xp.maximum(excess, 0))
        violation = violations.sum()
        num_violated = (violations > 0).astype(violations.dtype).sum()
        totals = xp.stack([violation, num_violated])
        if not self.detailed:
            return totals
        if self.padded and len(values) > PADDED_CONSTRAINTS:
            values = self._truncate(xp, values)
        padding = xp.zeros(PADDED_CONSTRAINTS - len(values) if self.padded else 0, values.dtype)
        return xp.concatenate([totals, values, padding])

    def _truncate(self, xp: ModuleType, values: Leaf) -> Leaf:
        """Return `PADDED_CONSTRAINTS` values, of which the last is the worst of all the rest."""
        num_kept = PADDED_CONSTRAINTS - 1
        rest = values[num_kept:]
        worst = (abs(rest) if self.is_equality else rest).max()
        return xp.concatenate([values[:num_kept], worst[None]])


@dataclasses.dataclass(frozen=True)
class ObjectivePacker:
    """Packs the output of the objective, and the constraints that are computed from its `aux`.

    Attributes:
        least_squares: Whether the output is residuals, whose sum of squares is the value.
        has_aux: Whether the output comes in a pair with `aux`.
        detailed: Whether the segment of a least-squares objective holds the residuals.
        padded: Whether the residuals are brought to `sketch_size` numbers even if they are fewer.
        aux_constraints: Each constraint function that takes `aux`, with its packer.
        sketch_size: The most residuals in the segment.
        objectives: The number of values in the output, unless it is residuals.
    """

    least_squares: bool = False
    has_aux: bool = False
    detailed: bool = False
    padded: bool = True
    aux_constraints: tuple[tuple[Callable[[PyTree], PyTree], ConstraintPacker], ...] = ()
    sketch_size: int = MIN_SKETCH_SIZE
    objectives: int = 1

    @property
    def size(self) -> int:
        """Return the length of a padded row."""
        return sum(self.segment_sizes)

    @property
    def segment_sizes(self) -> list[int]:
        """Return the length of each segment of a padded row."""
        num_residuals = self.sketch_size if self.least_squares and self.detailed else 0
        return [
            self.objectives + num_residuals,
            *(packer.size for _, packer in self.aux_constraints),
        ]

    @property
    def blank(self) -> np.ndarray:
        """Return the padded row of a failed call, whose value and residuals are NaN."""
        objective = np.full(self.segment_sizes[0], np.nan)
        return np.concatenate([objective, *(packer.blank for _, packer in self.aux_constraints)])

    def __call__(self, xp: ModuleType, output: PyTree, tolerance: Leaf) -> Leaf:
        """Return the row for the objective's `output`, in the dtype of `tolerance`."""
        return xp.concatenate(self.pack_segments(xp, output, tolerance))

    def pack_segments(self, xp: ModuleType, output: PyTree, tolerance: Leaf) -> list[Leaf]:
        """Return the segments of the row for the objective's `output`, not yet joined."""
        aux = None
        if self.has_aux:
            output, aux = split_aux(output)
        constraints = [packer(xp, fn(aux), tolerance) for fn, packer in self.aux_constraints]
        pack_objective = self._pack_residuals if self.least_squares else self._pack_value
        return [pack_objective(xp, output, tolerance.dtype), *constraints]

    def _pack_value(self, xp: ModuleType, output: PyTree, dtype: DTypeLike) -> Leaf:
        """Return the objective segment for an output that must be a number for each objective."""
        if self.objectives > 1:
            return _concatenate_leaves(xp, objective_leaves(output, self.objectives), dtype)
        value = as_plain("what the objective returns", output)
        check_objective(value)
        return xp.asarray(value).astype(dtype).reshape(1)

    def _pack_residuals(self, xp: ModuleType, output: PyTree, dtype: DTypeLike) -> Leaf:
        """Return the objective segment for residuals. Its value is exact, and not the sketch's."""
        residuals = residual_vector(xp, output, dtype)
        columns = [(residuals * residuals).sum()[None]]
        if self.detailed:
            size = (
                self.sketch_size if self.padded else min(max(len(residuals), 1), self.sketch_size)
            )
            columns.append(_sketch_residuals(xp, residuals, size))
        return xp.concatenate(columns)
