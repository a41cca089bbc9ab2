"""Forward differences that find their own step.

With noise ε in the values and curvature μ, a step h gives a derivative with an error of about
μ h / 2 + 2 ε / h. That is least for h = 2 √(ε / μ) (Gill, Murray, Saunders and Wright 1983).
Where f looks smooth, a descent assumes that ε is rounding error. Otherwise it measures ε and
μ by second differences along one direction p, at spacings h from very small to large:

    δ(h) = |f(x + 2 h p) − 2 f(x + h p) + f(x)| ≈ 4 ε + n μ h²,

where μ is the mean over the n continuous variables. The bias μ h / 2 is then subtracted from each
difference, which helps as far as their curvatures are alike.

Steps here are relative: they are multiples of each variable's `Box.size_at`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.model.box import Box

NUM_SPACINGS = 4
NUM_CALIBRATION_POINTS = 2 * NUM_SPACINGS  # they fit in the smallest block
MAX_STEP = 0.05  # tuned
TYPICAL_SIZE = 0.1  # of a variable, as a fraction of `Box.size_at`
MIN_STEP_EXPONENT = 0.75  # a step of eps to this power, times |x|, keeps a quarter of its digits
CURVATURE_RATIO = 30  # tuned
NOISE_THRESHOLD = 0.1  # of a second difference, as a fraction of the first ones; tuned


def default_step(box: Box) -> float:
    """Return the usual relative step, √eps times a variable's typical size."""
    return TYPICAL_SIZE * float(jnp.finfo(box.dtype).eps) ** 0.5


def shifted_coordinates(x: Array, step: Array, box: Box) -> Array:
    """Return each coordinate moved by its step, into the box. A discrete one moves on its grid."""
    shifts = _absolute_steps(x, step, box)
    if box.step is not None:
        shifts = jnp.maximum(shifts, box.step)
    shifted = jnp.where(x + shifts <= box.upper, x + shifts, x - shifts)
    return box.project(box.keep_unordered(shifted, x))


def difference_jacobian(
    x: Array, shifted: Array, at_x: Array, at_shifted: Array, box: Box
) -> tuple[Array, Array]:
    """Return the Jacobian and the steps, in the units of `Derivatives`.

    `at_x` holds the outputs at `x`, and row i of `at_shifted` those with coordinate i shifted.
    """
    has_moved = shifted != x
    steps = jnp.where(has_moved, (shifted - x) / jnp.where(has_moved, box.size_at(x), 1), 0)
    quotients = (at_shifted - at_x[None]) / jnp.where(has_moved, steps, 1)[:, None]
    return jnp.where(has_moved[:, None], quotients, 0).T, steps


def probe_points(x: Array, steps: Array, is_upward: Array, box: Box) -> Array:
    """Return x + h p and x + 2 h p for each h of `steps`, in that order.

    p moves each continuous variable, in the direction `is_upward` unless a bound is in the way.
    """
    shifts = _absolute_steps(x, steps[:, None], box)
    x = x[None]
    is_upward = is_upward[None] | (x - 2 * shifts < box.lower[None])
    is_upward &= x + 2 * shifts <= box.upper[None]
    shifts = jnp.where(box.continuous[None], jnp.where(is_upward, shifts, -shifts), 0)
    return jnp.stack([x + shifts, x + 2 * shifts], axis=1).reshape(-1, box.dim)


def looks_smooth(value: Array, probes: Array) -> Array:
    """Return whether the values at x and at its two `probe_points` lie nearly on a sloping line."""
    second_difference = abs(probes[1] - 2 * probes[0] + value)
    return second_difference < NOISE_THRESHOLD * abs(probes[1] - value)


def looks_like_noise(value: Array, probes: Array, at_shifted: Array, box: Box) -> Array:
    """Return whether the differences are all 0, or are little larger than a second difference.

    `probes` holds the values at the two `probe_points` of the step that the differences used.
    """
    changes = abs(at_shifted - value)
    largest = jnp.where(box.continuous & (changes < jnp.inf), changes, 0).max()
    second_difference = abs(probes[1] - 2 * probes[0] + value)
    return (second_difference >= NOISE_THRESHOLD * largest) & (second_difference < jnp.inf)


def calibration_steps(box: Box) -> np.ndarray:
    """Return the spacings at which `calibrate` needs the `probe_points`."""
    smallest = TYPICAL_SIZE * float(jnp.finfo(box.dtype).eps) ** MIN_STEP_EXPONENT
    return np.geomspace(smallest, MAX_STEP, NUM_SPACINGS).astype(box.dtype)


def calibrate(value: Array, probes: Array, box: Box) -> tuple[Array, Array]:
    """Return the best step and μ, from the `value` at x and the values at the `probe_points`."""
    spacings = calibration_steps(box)
    near, far = probes.reshape(NUM_SPACINGS, 2).T
    first = abs(far - value)
    signed_second = far - 2 * near + value
    second = abs(signed_second)
    is_informative = (first + second > 0) & (first + second < jnp.inf)
    # Along p, the curvature is about the sum of that of each variable.
    n = jnp.maximum(box.continuous.sum(dtype=box.dtype), 1) if box.kinds.has_discrete else box.dim
    curvatures = jnp.where(is_informative, signed_second, 0) / (n * spacings**2)

    # Going up the spacings, the noise is the largest δ so far, until one stands far above it and
    # gives μ. If none does, the largest spacing is both the step and the best guess of μ.
    noise = jnp.finfo(box.dtype).eps * abs(value)
    step = jnp.full_like(value, MAX_STEP)
    mu = curvatures[-1]
    has_noise = jnp.bool_(False)
    has_step = jnp.bool_(False)
    for k in range(NUM_SPACINGS):
        gives_step = (
            is_informative[k] & has_noise & ~has_step & (second[k] > CURVATURE_RATIO * noise)
        )
        mu = jnp.where(gives_step, curvatures[k], mu)
        step = jnp.where(gives_step, jnp.sqrt(noise / jnp.where(gives_step, abs(mu), 1)), step)
        # If no smaller spacing changed the value, then it is rounded, and δ may be 0 by chance. The
        # unit of rounding lies between this change and the one that the spacing below would give
        # unrounded, so take their geometric mean.
        unit = jnp.where(has_noise | (k == 0), 0, first[k] * (spacings[0] / spacings[1]) ** 0.5)
        noise = jnp.where(
            is_informative[k], jnp.maximum(noise, jnp.maximum(second[k], unit)), noise
        )
        has_noise |= is_informative[k]
        has_step |= gives_step
    return jnp.clip(step, spacings[0], MAX_STEP), jnp.maximum(mu, 0)


def _absolute_steps(x: Array, steps: Array, box: Box) -> Array:
    least = float(jnp.finfo(box.dtype).eps) ** MIN_STEP_EXPONENT * abs(x)
    steps, size, least = jnp.broadcast_arrays(
        steps, box.size_at(x), jnp.minimum(least, MAX_STEP * box.width)
    )
    return jnp.maximum(steps * size, least)
