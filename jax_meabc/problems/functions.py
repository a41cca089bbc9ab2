"""The test functions f1 to f20. The shifted ones take z = x − o."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import pi


def _positions(x: Array) -> Array:
    """1, 2, ..., D."""
    return jnp.asarray(np.arange(1, len(x) + 1), x.dtype)


def zakharov(x: Array) -> Array:
    s = jnp.sum(_positions(x) * x) / 2
    return jnp.sum(x**2) + s**2 + s**4


def salomon(x: Array) -> Array:
    radius = jnp.sqrt(jnp.sum(x**2))
    return 1 - jnp.cos(2 * pi * radius) + 0.1 * radius


def different_powers(x: Array) -> Array:
    return jnp.sum(abs(x) ** (_positions(x) + 1))


def noisy_quartic(x: Array, key: Array) -> Array:
    return jnp.sum(_positions(x) * x**4) + jax.random.uniform(key, dtype=x.dtype)


def inverted_cosine(x: Array) -> Array:
    q = x[:-1] ** 2 + x[1:] ** 2 + 0.5 * x[:-1] * x[1:]
    return -jnp.sum(jnp.exp(-q / 8) * jnp.cos(4 * jnp.sqrt(q)))


def neumaier3(x: Array) -> Array:
    return jnp.sum((x - 1) ** 2) - jnp.sum(x[1:] * x[:-1])


def levy_montalvo1(x: Array) -> Array:
    y = 1 + (x + 1) / 4
    ripple = 10 * jnp.sin(pi * y) ** 2
    inner = jnp.sum((y[:-1] - 1) ** 2 * (1 + ripple[1:]))
    return pi / len(x) * (ripple[0] + inner + (y[-1] - 1) ** 2)


def levy_montalvo2(x: Array) -> Array:
    ripple = jnp.sin(3 * pi * x) ** 2
    inner = jnp.sum((x[:-1] - 1) ** 2 * (1 + ripple[1:]))
    return 0.1 * (ripple[0] + inner + (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * pi * x[-1]) ** 2))


def beale(x: Array) -> Array:
    a, b = x
    return (1.5 - a * (1 - b)) ** 2 + (2.25 - a * (1 - b**2)) ** 2 + (2.625 - a * (1 - b**3)) ** 2


def colville(x: Array) -> Array:
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)


def kowalik(x: Array) -> Array:
    rates = [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    a = jnp.array(rates, x.dtype)
    b = 1 / jnp.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16], x.dtype)
    return jnp.sum((a - x[0] * (b**2 + b * x[1]) / (b**2 + b * x[2] + x[3])) ** 2)


def rosenbrock(z: Array) -> Array:
    """With its minimum at z = 0."""
    y = z + 1
    return jnp.sum(100 * (y[:-1] ** 2 - y[1:]) ** 2 + z[:-1] ** 2)


def sphere(z: Array) -> Array:
    return jnp.sum(z**2)


def rastrigin(z: Array) -> Array:
    return jnp.sum(z**2 - 10 * jnp.cos(2 * pi * z) + 10)


def schwefel(z: Array) -> Array:
    """Schwefel's problem 1.2."""
    return jnp.sum(jnp.where(np.tri(len(z), dtype=bool), z[None], 0).sum(axis=1) ** 2)


def griewank(z: Array) -> Array:
    return jnp.sum(z**2) / 4000 - jnp.prod(jnp.cos(z / jnp.sqrt(_positions(z)))) + 1


def ackley(z: Array) -> Array:
    funnel = -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    return funnel - jnp.exp(jnp.mean(jnp.cos(2 * pi * z))) + 20 + np.e


def goldstein_price(x: Array) -> Array:
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum((x - pi) ** 2))


def meyer_roth(x: Array) -> Array:
    t, v = jnp.array([1, 2, 1, 2, 0.1], x.dtype), jnp.array([1, 1, 2, 2, 0], x.dtype)
    y = jnp.array([0.126, 0.219, 0.076, 0.126, 0.186], x.dtype)
    return jnp.sum((x[0] * x[2] * t / (1 + x[0] * t + x[1] * v) - y) ** 2)
