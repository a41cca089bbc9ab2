"""What `curve_fit` returns."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jax_meabc import backend, checks
from jax_meabc.fitting import report
from jax_meabc.fitting.blocks import Call
from jax_meabc.fitting.curves import Row, curve_and_stderr_at, curve_at, student_quantile
from jax_meabc.fitting.data import Data
from jax_meabc.fitting.estimate import Estimate
from jax_meabc.fitting.model import bind_model
from jax_meabc.fitting.parameters import FitParameters, trial_points
from jax_meabc.fitting.predictors import as_floats
from jax_meabc.pytree import (
    AnyArray,
    Leaf,
    PyTree,
    array_module,
    is_traced,
    node,
    replace,
    split_batch_axes,
    static,
)
from jax_meabc.solver.result import MESSAGES, AxisIndex, Status, describe_status
from jax_meabc.uncertainty.passes import Estimator, estimate_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT_MESSAGES = MESSAGES | {Status.PATIENCE: "the search found nothing better"}
_OWN_X: Any = object()  # None is a valid x


@node
class Fit:
    """The outcome of `curve_fit`. It is a PyTree, and unpacks as `popt, pcov`.

    Every array has the batch's axes in front. They are NumPy's, except under a JAX transformation.

    Attributes:
        popt: The parameters, on the last axis, in the order of the model's arguments.
        pcov: Their covariance matrix. A fixed parameter has 0 in its row and column, and one that
            the data do not determine has infinity. It is NaN if the fit failed, or it is unknown.
        chi2: The sum of the squared residuals, in units of `sigma`. For another loss it is that
            loss: the robust sum, or for counts the deviance.
        dof: The points that were used, less the free parameters. A complex point counts twice.
        success: Whether the fit ended at a minimum.
        status: A `Status` code, which says why the search ended. `message` puts it in words.
        at_bound: Like `popt`, whether each free parameter is on a bound. Its error then misleads.
        nfev: The evaluations of the model: with its Jacobian, or as points of a scan.
    """

    popt: AnyArray
    pcov: AnyArray
    chi2: AnyArray
    dof: AnyArray
    success: AnyArray
    status: AnyArray
    at_bound: AnyArray
    nfev: AnyArray
    _root: AnyArray  # R, with RᵀR = pcov
    _data: Data
    _parameters: FitParameters
    _model: Callable[..., Leaf] = static()
    _is_absolute: bool = static()

    @classmethod
    def _of(cls, call: Call, estimates: Estimate) -> "Fit":
        """Return the fit, with the batch's axes on every leaf, so that all index alike."""
        batch_shape = call.data.batch_shape
        parameters = jax.tree.map(
            lambda leaf: array_module(leaf).broadcast_to(leaf, batch_shape + leaf.shape),
            call.objective.parameters,
        )
        data = replace(call.data, x=call.data.x.for_each_fit(batch_shape))
        return cls(*estimates, data, parameters, call.model.function, call.objective.is_absolute)

    @property
    def params(self) -> dict[str, AnyArray]:
        """The fitted value of each parameter, by name."""
        return self._by_name(self.popt)

    @property
    def stderr(self) -> dict[str, AnyArray]:
        """The standard error of each parameter, by name."""
        return self._by_name(self.pcov.diagonal(axis1=-2, axis2=-1) ** 0.5)

    @property
    def message(self) -> Any:
        """The status in words: a string, or an array of them for a batch."""
        return describe_status(self.status, FIT_MESSAGES)

    def predict(self, x: PyTree = _OWN_X) -> AnyArray:
        """Return each fit's curve at `x`, or by default at its own points.

        In a batch, an array with the batch's axes and one more has a row for each fit. A unit of
        `x` is converted to that of `xdata`, and the curve is in the unit of `ydata`.
        """
        values, _ = self._map_fits(curve_at, x)
        return values

    def band(self, x: PyTree = _OWN_X, level: float = 0.95) -> tuple[AnyArray, AnyArray]:
        """Return the lower and the upper edge of the confidence band of the curve at `x`.

        It holds the true curve with probability `level` at each point, as far as the model is
        linear within the errors. It does not include the noise of a new measurement.
        """
        if not 0 < checks.real("level", checks.known("level", level)) < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level}")
        (values, stderr), output = self._map_fits(curve_and_stderr_at, x)
        xp = array_module(values, self.dof)
        dof = xp.where(self._is_absolute, np.inf, xp.maximum(self.dof, 1))
        quantile = xp.asarray(student_quantile(dof, (1 + level) / 2), values.dtype)

        def edge(sign: int) -> AnyArray:
            flat = values + sign * xp.asarray(quantile)[..., None] * stderr
            if output.dtype.kind == "c":
                real, imaginary = xp.split(flat, 2, axis=-1)
                flat = real + 1j * imaginary
            return flat.reshape(np.shape(self.chi2) + output.shape)

        return edge(-1), edge(1)

    def plot(self) -> "Figure":
        """Draw one fit with its band and residuals, or each parameter over a batch."""
        from jax_meabc.fitting import plots

        return plots.draw(self)

    def __iter__(self) -> Iterator[AnyArray]:
        return iter((self.popt, self.pcov))

    def __getitem__(self, index: AxisIndex | tuple[AxisIndex, ...]) -> Any:
        """Select fits of a batch, as NumPy indexes `chi2`. A single fit is (popt, pcov)."""
        if np.ndim(self.chi2) == 0:
            if not isinstance(index, int | slice):
                raise TypeError("this is a single fit; read its fields, such as fit.params[name]")
            return (self.popt, self.pcov)[index]
        if isinstance(index, str):
            raise TypeError(f"an index selects fits; for a parameter, write fit.params[{index!r}]")
        parts = index if isinstance(index, tuple) else (index,)
        if not is_traced(parts):  # NumPy checks the range and the number of axes
            np.broadcast_to(0, np.shape(self.chi2))[parts]  # type: ignore[index]
        if not any(part is Ellipsis for part in parts):
            parts = (*parts, ...)

        def select(leaf: AnyArray) -> AnyArray:
            own_axes = (slice(None),) * (leaf.ndim - np.ndim(self.chi2))
            return array_module(leaf, parts).asarray(leaf)[(*parts, *own_axes)][()]

        # Shared predictors may be large, so they are broadcast again, and not copied.
        predictors = self._data.x.shared_once(np.shape(self.chi2))
        bare = replace(self, _data=replace(self._data, x=replace(predictors, arrays=[])))
        chosen, own = jax.tree.map(select, (bare, predictors.own))
        x = predictors.with_own(own).for_each_fit(np.shape(chosen.chi2))
        return replace(chosen, _data=replace(chosen._data, x=x))

    def __repr__(self) -> str:
        # JAX also fills trees with tracers, shapes and tangents, which make no report.
        is_plain = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        if is_traced(self) or not is_plain or self.status.dtype.kind != "i" or not self.status.size:
            return f"Fit(popt={self.popt!r}, ...)"
        return report.describe(jax.device_get(self))

    def _by_name(self, columns: AnyArray) -> dict[str, AnyArray]:
        return {name: columns[..., j][()] for j, name in enumerate(self._parameters.names)}

    def _map_fits(self, fn: Estimator, x: PyTree) -> tuple[PyTree, jax.ShapeDtypeStruct]:
        """Return what `fn` gives for each fit, and the curve's type."""
        batch_shape = np.shape(self.chi2)
        dtype = np.dtype(self.popt.dtype)
        is_eager = not (is_traced(self, x) or backend.is_staging())
        if 0 in batch_shape:
            raise ValueError("this selection holds no fit, so it has no curve")
        predictors = self._data.x.shared_once(batch_shape)
        if x is not _OWN_X:
            predictors = predictors.like(x, batch_shape)

        def flatten(leaf: AnyArray) -> AnyArray:
            leaf = array_module(leaf).asarray(leaf)
            return leaf.reshape(math.prod(batch_shape), *leaf.shape[len(batch_shape) :])

        with jax.enable_x64(dtype == np.float64 if is_eager else jax.config.jax_enable_x64):
            predictors = replace(
                predictors, arrays=[as_floats(a, dtype) for a in predictors.arrays]
            )
            own = list(map(flatten, predictors.own))
            first = predictors.with_own([array[0] for array in own])
            # A fixed parameter's value may differ between the fits of a `vmap`, so all are inputs.
            parameters = self._parameters.with_all_free(batch_shape)
            popt = flatten(self.popt)
            # The model may fail outside its bounds, even where its values are not wanted.
            xp = array_module(popt, self._parameters)
            stand_in = flatten(xp.clip(1, self._parameters.lower, self._parameters.upper))
            points = xp.where(xp.isnan(popt), stand_in, popt).astype(dtype)
            model = bind_model(self._model, parameters, first, trial_points(parameters, points[0]))
            variances = flatten(self.pcov.diagonal(axis1=-2, axis2=-1))
            bounds = map(flatten, (self._parameters.lower, self._parameters.upper))
            rows = Row(points, ~xp.isnan(popt[:, 0]), own, flatten(self._root), variances, *bounds)
            size = math.prod(model.output.shape) * popt.shape[-1]
            mapped = estimate_rows(fn, model.curve, rows, size)
        return split_batch_axes(mapped, batch_shape), model.output
