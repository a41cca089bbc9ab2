"""Functions of `scipy.special` that JAX lacks, or that only its later versions have."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

# Chosen so that both formulas for Bessel's functions are exact to rounding where they meet.
HANKEL_FROM = 25
NUM_NODES = 16
NUM_HANKEL_TERMS = 18


def voigt_profile(x: ArrayLike, sigma: ArrayLike, gamma: ArrayLike) -> Array:
    """Return Re w(z) / σ√(2π), for z = (x + iγ) / σ√2 and Faddeeva's w; at σ = 0, Lorentz's."""
    x, sigma, gamma = jnp.broadcast_arrays(x, sigma, gamma)
    scale = math.sqrt(2) * jnp.where(sigma == 0, 1, sigma)
    voigt = special.wofz((x + 1j * gamma) / scale).real / (scale * math.sqrt(math.pi))
    lorentz = gamma / (math.pi * jnp.where(sigma == 0, x**2 + gamma**2, 1))
    return jnp.where(sigma == 0, lorentz, voigt)


def _bessel_j(order: int, x: ArrayLike) -> Array:
    """Return J₀ or J₁: by the midpoint rule on Bessel's integral, or far out by Hankel's series.

    J₀(x) is the mean of cos(x sin θ) over a quarter turn, and J₁(x) that of sin θ sin(x sin θ). The
    series is √(2 / π|x|) Re(e^iω Σ aₖ (i / |x|)ᵏ), with ω = |x| − nπ/2 − π/4 (DLMF 10.17).
    """
    x = jnp.asarray(x) * 1.0
    sines = np.sin((np.arange(NUM_NODES) + 0.5) * np.pi / (2 * NUM_NODES)).astype(x.dtype)
    angles = x[..., None] * sines
    near = (sines * jnp.sin(angles) if order else jnp.cos(angles)).mean(axis=-1)

    size = jnp.maximum(abs(x), HANKEL_FROM)
    k = np.arange(1, NUM_HANKEL_TERMS)
    a = np.cumprod([1, *((4 * order**2 - (2 * k - 1) ** 2) / (8 * k))]).astype(x.dtype)
    series = jnp.polyval(jnp.asarray(a[::-1]), 1j / size, unroll=NUM_HANKEL_TERMS)
    phase = jnp.exp(1j * (size - (2 * order + 1) * math.pi / 4))
    far = jnp.sqrt(2 / (math.pi * size)) * (phase * series).real * jnp.sign(x) ** order
    return jnp.where(abs(x) <= HANKEL_FROM, near, far)


FUNCTIONS = {
    "voigt_profile": voigt_profile,
    "j0": lambda x: _bessel_j(0, x),
    "j1": lambda x: _bessel_j(1, x),
    "psi": special.digamma,
    "erfcinv": lambda y: -special.ndtri(y / 2) / math.sqrt(2),
    "exp10": lambda x: 10.0**x,
    "log_expit": lambda x: -jnp.logaddexp(0, -x),
    **{name: getattr(jnp, name) for name in ("cbrt", "exp2", "expm1", "log1p", "sinc")},
}
