"""Each loss as a sum of squares, so that one search serves them all.

A loss turns the standardised errors d = (model − y) / σ into residuals whose squares add up to it.
It also gives each point's weight w in the information matrix Jᵀ diag(w) J, where J = ∂d/∂p.
"""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc import checks
from jax_meabc.pytree import array_module, is_traced, node, static

Elementwise = Callable[[Array], Array]

# For each ρ(z) of `scipy.optimize.least_squares`: ρ(z) / z, and ρ′(z) + 2 z ρ″(z).
ROBUST: dict[str, tuple[Elementwise, Elementwise]] = {
    "soft_l1": (lambda z: 2 / (1 + jnp.sqrt(1 + z)), lambda z: (1 + z) ** -1.5),
    "huber": (
        lambda z: jnp.where(z > 1, (2 * jnp.sqrt(z) - 1) / z, 1),
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "cauchy": (lambda z: jnp.log1p(z) / z, lambda z: (1 - z) / (1 + z) ** 2),
    "arctan": (lambda z: jnp.arctan(z) / z, lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2),
}

# The usual scale of Cauchy's weights is 2.385 σ, and the geometric mean of normal |d| is 0.53 σ.
CAUCHY_SCALE = 2.385 / 0.53

# (t − log(1 + t)) / t² = ½ − t / 3 + t² / 4 − …, which is used where the left side would cancel.
SERIES_RADIUS = 0.05
SERIES_TERMS = 12  # enough for float64 within that radius


@node
class Squares:
    """The sum of d²."""

    is_absolute: ClassVar[bool] = False  # whether it knows the scale of the noise

    def residuals(self, errors: Array, fitted: Array, y: Array) -> Array:
        """Return the numbers whose squares add up to the loss."""
        return errors

    def information(self, errors: Array, fitted: Array) -> Array:
        """Return each point's weight in the information matrix."""
        return jnp.ones_like(errors)


@node
class Robust:
    """The sum of C² ρ(z), with z = (d / C)², as in SciPy. C is the `scale`."""

    name: str = static()
    scale: ArrayLike
    is_absolute: ClassVar[bool] = False

    def residuals(self, errors: Array, fitted: Array, y: Array) -> Array:
        """Return d √(ρ(z) / z), which is smooth at 0."""
        ratio, _ = ROBUST[self.name]
        z = (errors / self.scale) ** 2
        return errors * jnp.sqrt(ratio(jnp.maximum(z, jnp.finfo(z.dtype).eps)))

    def information(self, errors: Array, fitted: Array) -> Array:
        """Return the loss's curvature in d, or ε where that is not positive, as SciPy does."""
        _, curvature = ROBUST[self.name]
        return jnp.maximum(curvature((errors / self.scale) ** 2), jnp.finfo(errors.dtype).eps)

    def scan_weights(self, errors: Array, y: Array) -> Array:
        """Return Cauchy's weights for the best fit's `errors`, at no less than their typical size.

        At the scale C alone, a wrong fit would give weight only to the points that it passes.
        """
        is_used = (errors != 0) & jnp.isfinite(errors)
        logs = jnp.log(abs(jnp.where(is_used, errors, 1)))
        geometric_mean = jnp.exp(logs.sum() / jnp.maximum(is_used.sum(dtype=logs.dtype), 1))
        scale = jnp.maximum(CAUCHY_SCALE * geometric_mean, self.scale)
        return jnp.where(is_used, (1 + (errors / scale) ** 2) ** -0.5, 1)


@node
class Poisson:
    """The deviance 2 Σ (μ − y − y log(μ / y)) of counts y, whose means μ are the model."""

    is_absolute: ClassVar[bool] = True

    def residuals(self, errors: Array, fitted: Array, y: Array) -> Array:
        """Return the deviance residuals, with t = (μ − y) / y. A negative mean gives NaN."""
        has_counts = y > 0
        counts = jnp.where(has_counts, y, 1)
        mean = jnp.maximum(fitted, jnp.finfo(y.dtype).tiny ** 0.5)  # a far tail may underflow
        t = errors / counts
        is_near = has_counts & (abs(t) < SERIES_RADIUS)
        coefficients = [(-1) ** k / (k + 2) for k in reversed(range(SERIES_TERMS))]
        series = jnp.polyval(np.array(coefficients, y.dtype), jnp.where(is_near, t, 0), unroll=16)
        near = t * jnp.sqrt(2 * counts * series)
        half_deviance = jnp.where(is_near, 1, mean - y - y * jnp.log(mean / counts))
        far = jnp.where(errors < 0, -1, 1) * jnp.sqrt(2 * half_deviance)
        return jnp.where(is_near, near, far) + jnp.where(fitted < 0, jnp.nan, 0)

    def information(self, errors: Array, fitted: Array) -> Array:
        """Return 1 / μ, which gives the Fisher information."""
        return 1 / jnp.maximum(fitted, jnp.finfo(fitted.dtype).tiny ** 0.5)

    def scan_weights(self, errors: Array, y: Array) -> Array:
        """Return 1 / √y, which gives Neyman's χ². No count weighs more than 1 does."""
        return jnp.maximum(y, 1) ** -0.5


Loss = Squares | Robust | Poisson


def checked_loss(name: str, f_scale: ArrayLike, dtype: np.dtype) -> Loss:
    """Return the loss with this name."""
    scale = checks.real("f_scale", f_scale, 0)
    if not is_traced(scale) and scale == 0:
        raise ValueError("f_scale must be above 0; set it to about the size of the noise")
    names = ("linear", *ROBUST, "poisson")
    if name not in names:
        raise ValueError(f"there is no loss {name!r:.60}; choose from {', '.join(names)}")
    if name in ROBUST:
        return Robust(name, array_module(scale).asarray(scale, dtype))
    return Poisson() if name == "poisson" else Squares()
