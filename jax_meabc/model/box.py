"""The search space as flat vectors: its walls, its grid, and the way back to the user's tree."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc.pytree import PyTree, array_module, node, static

BEND = 0.02  # the share of each side of the box, next to a wall, that `fold` bends


def grid_range(lower: Any, upper: Any, step: Any) -> tuple[Any, Any]:
    """The first and last whole k with k * step in the bounds, where step > 0."""
    xp = array_module(lower, upper, step)
    step = xp.where(step > 0, step, 1)
    # 0.207 / 0.001 is not quite 207, yet the bound is meant to be on the grid.
    play = 2 * float(np.finfo(lower.dtype).eps)
    first, last = lower / step, upper / step
    return (
        xp.ceil(first - xp.minimum(play * abs(first), 0.25)),
        xp.floor(last + xp.minimum(play * abs(last), 0.25)),
    )


def is_too_fine(lower: Any, upper: Any, step: Any, dtype: np.dtype) -> Any:
    """Where neighbouring multiples of `step` would round to one number of the dtype."""
    xp = array_module(lower, upper, step)
    # The multiples of a power of two are exact, and so reach twice as far.
    most = 2.0 ** np.finfo(dtype).nmant * xp.where(xp.frexp(step)[0] == 0.5, 2, 1)
    return (step > 0) & (xp.maximum(abs(lower), abs(upper)) > most.astype(step.dtype) * step)


def flatten(tree: PyTree) -> Array:
    """All the numbers of a tree as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@node
class Box:
    """Bounds and grid. With a grid, `lower` and `upper` are its outermost points."""

    lower: Array
    upper: Array
    step: Array | None
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, lower: PyTree, upper: PyTree, granularity: PyTree) -> "Box":
        leaves, structure = jax.tree.flatten(lower)
        low, high, step = flatten(lower), flatten(upper), None
        if granularity is not None:
            step = flatten(granularity)
            first, last = grid_range(low, high, step)
            broken = is_too_fine(*lax.stop_gradient((low, high, step)), low.dtype)
            low, high = (
                jnp.where(step > 0, jnp.clip(first * step, low, high), low),
                jnp.where(step > 0, jnp.clip(last * step, low, high), high),
            )
            broken |= ~(jnp.isfinite(step) & (step >= 0)) | ((step > 0) & (first > last))
            low = jnp.where(broken, jnp.nan, low)
        return cls(low, high, step, structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def dim(self) -> int:
        return self.lower.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def continuous(self) -> Array:
        """Which coordinates can take any value between their bounds."""
        return jnp.ones(self.dim, bool) if self.step is None else self.step == 0

    def is_valid(self) -> Array:
        """False for traced bounds that could not be checked beforehand and are unusable."""
        return jnp.all(jnp.isfinite(self.width) & (self.width >= 0))

    def confine(self, x: Array) -> Array:
        """The nearest allowed points. A NaN coordinate goes to the lower bound."""
        lower, upper = jnp.broadcast_to(self.lower, x.shape), jnp.broadcast_to(self.upper, x.shape)
        if self.step is not None:
            step = jnp.broadcast_to(self.step, x.shape)
            x = jnp.where(step > 0, jnp.round(x / jnp.where(step > 0, step, 1)) * step, x)
        x = jnp.where(x > lower, x, lower)
        return jnp.where(x < upper, x, upper)

    def fold(self, y: Array) -> Array:
        """Map all of space smoothly onto the box, leaving its inside alone.

        Space is mirrored just beyond each wall and bent onto it, so that an optimum on a wall
        looks like any other to a search that knows no bounds.
        """
        lower, upper = jnp.broadcast_to(self.lower, y.shape), jnp.broadcast_to(self.upper, y.shape)
        margin = jnp.where(upper > lower, BEND * (upper - lower), 1)
        start, length = lower - margin, upper - lower + 2 * margin
        laps = (y - start) / (2 * length)
        mirrored = start + length * (1 - abs(2 * (laps - jnp.floor(laps)) - 1))
        y = jnp.where((y < start) | (y > upper + margin), mirrored, y)
        below, above = y - start, upper + margin - y
        x = jnp.where(below < 2 * margin, lower + below * (below / (4 * margin)), y)
        return jnp.where(above < 2 * margin, upper - above * (above / (4 * margin)), x)

    def unfold(self, x: Array) -> Array:
        """A point that `fold` maps to `x`."""
        margin, below, above = BEND * self.width, x - self.lower, self.upper - x
        y = jnp.where(below < margin, self.lower - margin + 2 * jnp.sqrt(margin * below), x)
        return jnp.where(above < margin, self.upper + margin - 2 * jnp.sqrt(margin * above), y)

    def sample(self, key: Array, count: int) -> Array:
        """`count` points, uniform over the box and its grid once confined (Eq. 2)."""
        margin = 0.0 if self.step is None else self.step / 2  # the end points' fair share
        share = jax.random.uniform(key, (count, self.dim), self.dtype)
        return (self.lower - margin)[None] + share * (self.width + 2 * margin)[None]

    def unflatten(self, x: Array) -> PyTree:
        """Flat coordinates, on the last axis, in the structure of the bounds."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        return self.structure.unflatten(
            x[..., start:end].reshape(x.shape[:-1] + shape)
            for (start, end), shape in zip(itertools.pairwise(ends), self.shapes, strict=True)
        )
