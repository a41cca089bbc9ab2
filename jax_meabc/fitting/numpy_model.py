"""A NumPy model as a JAX function, through `host`, with central differences as its derivative."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.evaluation.host import Host, Request
from jax_meabc.evaluation.packers import RESIDUALS, ObjectivePacker
from jax_meabc.fitting.parameters import FitParameters
from jax_meabc.fitting.predictors import Predictors, Skeleton
from jax_meabc.fitting.signature import function_name
from jax_meabc.host_calls.wrapper import host
from jax_meabc.model.arrays import as_array
from jax_meabc.pytree import AnyArray, Leaf, PyTree, is_traced
from jax_meabc.uncertainty import differences
from jax_meabc.uncertainty.jacobian import MAX_REACH

# These are chosen. The step is shorter than the usual ε^(1/3) |p|, since a line's position can be
# far larger than its width.
STEP_EXPONENT = 0.45
MAX_BEND = (
    1e-4  # the relative gap of two one-sided differences, above which a better step is sought
)
FIRST_CHANGE = 1e-5  # of the values, by the first step of that search

OUTPUT_NAME = "what the model returns"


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
        self,
        free: np.ndarray,
        bounds: np.ndarray,
        arrays: list[np.ndarray],
        skips_errors: np.ndarray,
    ) -> np.ndarray:
        indices = np.flatnonzero(self.is_free).tolist()
        point = bounds[0].copy()
        point[indices] = free

        def values_with(index: int, value: np.ndarray) -> np.ndarray:
            moved = point.copy()
            moved[index] = value
            return self._values(arrays, moved, bool(skips_errors[0]))

        with np.errstate(all="ignore"):  # the search tries wild points, and takes NaN in its stride
            rows = [self._values(arrays, point, bool(skips_errors[0]))]
            for j in indices if self.differentiates else ():
                along = functools.partial(values_with, j)
                rows.append(_differentiate(along, rows[0], point[j], *bounds[:, j]))
        return np.concatenate(rows)

    def _values(
        self, arrays: list[np.ndarray], point: np.ndarray, skips_errors: bool
    ) -> np.ndarray:
        x = self.skeleton.fill([array.copy() for array in arrays])  # which the model may change
        try:
            output = self.f(x, *point)
        except Exception as error:
            if not skips_errors:
                raise
            warnings.warn(
                f"{function_name(self.f, 'the model')} raised {type(error).__name__} at some "
                "parameters, which counted as NaN; bounds can keep the search away from them",
                RuntimeWarning,
                stacklevel=1,  # one place, so that it shows once
            )
            output = np.full(self.shape, np.nan) * (1j if self.is_complex else 1)
        values = np.asarray(as_array(OUTPUT_NAME, output))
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
def _cached_host(evaluation: _Evaluation) -> Host:
    """Return the same `Host` for the same model, so that its program is found again."""
    return host(evaluation)


def with_stand_ins(predictors: Predictors) -> Predictors:
    """Return the predictors in NumPy, with ones in place of any that is traced."""

    def known(array: Leaf) -> np.ndarray:
        return np.ones(array.shape, array.dtype) if is_traced(array) else np.array(array)

    return jax.tree.map(known, predictors)


def plain_call(
    f: Callable[..., Leaf], parameters: FitParameters, free: AnyArray, predictors: Predictors
) -> Leaf:
    """Return the values of the user's own function, for these free parameters and NumPy's x."""
    is_known = not is_traced(parameters)
    point = parameters.lower.copy() if is_known else np.ones(len(parameters.names), free.dtype)
    point[parameters.free] = free
    x = predictors.skeleton.fill(with_stand_ins(predictors).arrays)
    with np.errstate(all="ignore"):
        return as_array(OUTPUT_NAME, (f.fn if isinstance(f, Host) else f)(x, *point))


def _first_output(
    f: Host, parameters: FitParameters, predictors: Predictors, trials: Sequence[np.ndarray]
) -> Leaf:
    """Return the values at the first trial point that gives any, or raise the first error."""
    errors = []
    for point in trials if f.on_error == "skip" else trials[:1]:
        try:
            return plain_call(f, parameters, point, predictors)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def bind(
    f: Host, parameters: FitParameters, predictors: Predictors, trials: Sequence[np.ndarray]
) -> Callable[[list[Array], list[Array]], Array]:
    """Return the `model.Curve` of `f`, which is called at the `trials` to find its shape."""
    skips_errors = np.array([f.on_error == "skip"])  # an input, so that it compiles nothing anew
    dtype = parameters.lower.dtype
    output = _first_output(f, parameters, predictors, trials)
    if output.dtype.kind not in "biufc":
        raise TypeError(f"the model must return an array of numbers, not {output!r:.60}")
    is_complex = output.dtype.kind == "c"
    size = math.prod(output.shape) * (1 + is_complex)

    def call(differentiates: bool, free: Array, *shared: PyTree) -> Array:
        evaluation = _Evaluation(
            f.fn,
            predictors.skeleton,
            parameters.is_free,
            output.shape,
            is_complex,
            differentiates,
        )
        wrapped = host(evaluation)
        with contextlib.suppress(TypeError):  # an unhashable model compiles at each call
            wrapped = _cached_host(evaluation)
        length = size * (1 + differentiates * len(free))
        packer = ObjectivePacker(least_squares=True, detailed=True, sketch_size=length)
        request = Request(free[None], shared, None, np.ones(1, bool), jnp.zeros((), dtype))
        return wrapped.evaluate_rows(packer, request)[0, RESIDUALS].reshape(-1, size)

    @jax.custom_jvp
    def flat_values(free: Array, bounds: Array, arrays: list[Array], skips_errors: Array) -> Array:
        return call(False, free, bounds, arrays, skips_errors)[0]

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
        arrays = list(map(jnp.asarray, predictors.with_own(own).arrays))
        values = flat_values(jnp.stack(free), bounds, arrays, jnp.asarray(skips_errors))
        if is_complex:
            values = jax.lax.complex(*jnp.split(values, 2))
        return values.reshape(output.shape)

    return curve
