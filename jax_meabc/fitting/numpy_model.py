"""A NumPy model as a JAX function, through `host`, with central differences as its derivative."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.evaluation.host import Host, Request
from jax_meabc.evaluation.packers import RESIDUALS, ObjectivePacker
from jax_meabc.fitting.parameters import Parameters
from jax_meabc.fitting.predictors import Predictors, Skeleton
from jax_meabc.host_calls.wrapper import host
from jax_meabc.model.arrays import as_array
from jax_meabc.pytree import Leaf, is_traced
from jax_meabc.transforms import differences

# These are chosen. The step is shorter than the usual ε^(1/3) |p|, since a line's position can be
# far larger than its width.
STEP_EXPONENT = 0.45
MAX_BEND = (
    1e-4  # the relative gap of two one-sided differences, above which a better step is sought
)
MAX_REACH = 10  # of that search, times max(|p|, 1)
FIRST_CHANGE = 1e-5  # of the values, by its first step


def derivative_error(dtype: np.dtype) -> float:
    """Return the relative rounding error of a typical column of the Jacobian."""
    return 10 * float(np.finfo(dtype).eps) ** (1 - STEP_EXPONENT)


@dataclasses.dataclass(frozen=True)
class _Evaluation:
    """The Python side of the callback: the model's values as one real vector, and its Jacobian.

    Attributes:
        f, skeleton, is_free: The model, the rest of its x, and which parameters are fitted.
        shape, is_complex: Of its values.
        differentiates: Whether a column of the Jacobian for each free parameter follows them.
    """

    f: Callable[..., Leaf]
    skeleton: Skeleton
    is_free: tuple[bool, ...]
    shape: tuple[int, ...]
    is_complex: bool
    differentiates: bool

    def __call__(
        self, free: np.ndarray, bounds: np.ndarray, arrays: list[np.ndarray]
    ) -> np.ndarray:
        indices = np.flatnonzero(self.is_free).tolist()
        point = bounds[0].copy()
        point[indices] = free

        def values_with(index: int, value: np.ndarray) -> np.ndarray:
            moved = point.copy()
            moved[index] = value
            return self._values(arrays, moved)

        with np.errstate(all="ignore"):  # the search tries wild points, and takes NaN in its stride
            rows = [self._values(arrays, point)]
            for j in indices if self.differentiates else ():
                along = functools.partial(values_with, j)
                rows.append(_differentiate(along, rows[0], point[j], *bounds[:, j]))
        return np.concatenate(rows)

    def _values(self, arrays: list[np.ndarray], point: np.ndarray) -> np.ndarray:
        x = self.skeleton.fill([array.copy() for array in arrays])  # which the model may change
        values = np.asarray(as_array(self.f(x, *point)))
        if values.shape != self.shape:
            raise ValueError(
                f"the model returned the shape {values.shape}, but earlier {self.shape}; return "
                "NaN for any point that it cannot compute"
            )
        if self.is_complex:
            return np.concatenate([values.real, values.imag], axis=None)
        return np.where(values.imag == 0, values.real, np.nan).ravel()


def _differentiate(
    values_at: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    p: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Return ∂values/∂p by two more calls, or by a search for the step if those disagree."""
    is_finite = np.isfinite(values)  # a point that is left out may have no value
    column = np.zeros(len(values))
    if not is_finite.any():
        return column
    values = values[is_finite]

    def finite_values_at(p: np.ndarray) -> np.ndarray:
        return values_at(p)[is_finite]

    step = np.finfo(p.dtype).eps ** STEP_EXPONENT * abs(p)
    nodes = differences.place_nodes(np, p, step, lower, upper)
    changes = np.array([finite_values_at(node) - values for node in nodes])
    quotients = changes / (nodes - p)[:, None]
    if abs(quotients[0] - quotients[1]).max() < MAX_BEND * abs(quotients[0]).max():
        column[is_finite] = differences.differentiate_parabola(nodes - p, changes)
    else:
        reach = MAX_REACH * np.maximum(abs(p), 1)
        ends = np.clip([p - reach, p + reach], lower, upper)
        # That search begins at the step that changes the residuals by their own size.
        data = (1 - FIRST_CHANGE) * values
        found = differences.differentiate(
            lambda p: finite_values_at(p) - data, values - data, p, *ends
        )
        column[is_finite] = found.value
    return column


@functools.lru_cache(maxsize=16)
def _cached_host(evaluation: _Evaluation, on_error: str) -> Host:
    """Return the same `Host` for the same model, so that its program is found again."""
    return host(evaluation, on_error=on_error)


def bind(
    f: Callable[..., Leaf],
    parameters: Parameters,
    predictors: Predictors,
    sample: np.ndarray,
    sample_predictors: Predictors,
) -> Callable[[list[Array], list[Array]], Array]:
    """Return the `model.Curve` of `f`, which is called once at the sample to find its shape."""
    on_error = f.on_error if isinstance(f, Host) else "raise"
    function = f.fn if isinstance(f, Host) else f
    dtype = parameters.lower.dtype
    point = (
        np.ones(len(parameters.names), dtype) if is_traced(parameters) else parameters.lower.copy()
    )
    point[parameters.free] = sample
    with np.errstate(all="ignore"):
        output = as_array(function(predictors.skeleton.fill(sample_predictors.arrays), *point))
    if output.dtype.kind not in "biufc":
        raise TypeError(f"the model must return an array of numbers, not {output!r:.60}")
    is_complex = output.dtype.kind == "c"
    size = math.prod(output.shape) * (1 + is_complex)

    def call(differentiates: bool, free: Array, bounds: Array, arrays: list[Array]) -> Array:
        evaluation = _Evaluation(
            function,
            predictors.skeleton,
            parameters.is_free,
            output.shape,
            is_complex,
            differentiates,
        )
        wrapped = host(evaluation, on_error=on_error)
        with contextlib.suppress(TypeError):  # an unhashable model compiles at each call
            wrapped = _cached_host(evaluation, on_error)
        length = size * (1 + differentiates * len(free))
        packer = ObjectivePacker(least_squares=True, detailed=True, sketch_size=length)
        request = Request(
            free[None], (bounds, arrays), None, np.ones(1, bool), jnp.zeros((), dtype)
        )
        return wrapped.evaluate_rows(packer, request)[0, RESIDUALS].reshape(-1, size)

    @jax.custom_jvp
    def flat_values(free: Array, bounds: Array, arrays: list[Array]) -> Array:
        return call(False, free, bounds, arrays)[0]

    @flat_values.defjvp
    def flat_values_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        rows = call(True, *primals)
        tangent = tangents[0][:, None]
        # One column that is NaN must not spoil the others.
        change = jnp.where(tangent == 0, 0, rows[1:] * tangent).sum(axis=0)
        for x_tangent in tangents[2]:  # the derivative in x is unknown, and not 0
            if x_tangent.dtype != jax.dtypes.float0:
                change = jnp.where(jnp.any(x_tangent != 0), jnp.nan, change)
        return rows[0], change

    def curve(free: list[Array], own: list[Array]) -> Array:
        bounds = jnp.stack([parameters.lower, parameters.upper])
        values = flat_values(
            jnp.stack(free), bounds, list(map(jnp.asarray, predictors.with_own(own).arrays))
        )
        if is_complex:
            values = jax.lax.complex(*jnp.split(values, 2))
        return values.reshape(output.shape)

    return curve
