"""The data of a call, checked once, and prepared for the search a block of fits at a time."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.fitting.losses import Loss, Poisson
from jax_meabc.fitting.parameters import broadcasts_to
from jax_meabc.fitting.predictors import Predictors, as_floats
from jax_meabc.model.arrays import as_array, warn_of_lossy_cast
from jax_meabc.pytree import AnyArray, Leaf, PyTree, array_module, is_traced, replace


class Observations(NamedTuple):
    """What the search knows of one fit, or of a block with the fits on a leading axis.

    Complex data have their real parts first, and then their imaginary parts.

    Attributes:
        x: Its own predictors.
        y: The data, with 0 at each point that is left out.
        weights: 1 / σ, and 0 at those points.
        whitening: L⁻¹, if the data have the covariance matrix L Lᵀ.
        order: The points by ascending x, unless they are so already. The search needs it to see
            whether the residuals are white.
    """

    x: list[Leaf]
    y: Array
    weights: Array
    whitening: AnyArray | None
    order: Array | None

    def standardise(self, differences: Array) -> Array:
        """Return differences from the data in units of their noise."""
        weighted = differences * self.weights
        if self.whitening is None:
            return weighted
        return jnp.matmul(self.whitening, weighted, precision="highest")

    def residuals(self, fitted: Array, loss: Loss) -> Array:
        """Return the numbers whose squares add up to the loss, given the model's values."""
        residuals = loss.residuals(self.standardise(fitted - self.y), fitted, self.y)
        return residuals if self.order is None else residuals[self.order]


class Data(NamedTuple):
    """The data as the user gave them, with the points on the last axis.

    Attributes:
        x: The predictors.
        y: The curves.
        sigma: The standard deviations, broadcast to the shape of `y`, or None.
        covariance: For a single fit, the covariance matrix of `y`, or None.
    """

    x: Predictors
    y: AnyArray
    sigma: AnyArray | None
    covariance: AnyArray | None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of fits, which is () for a single one."""
        return self.y.shape[:-1]

    @property
    def is_complex(self) -> bool:
        """Whether the curves are."""
        return self.y.dtype.kind == "c"

    def first_fit(self) -> "Data":
        """Return the data of the first fit, whose shapes all the others share."""
        return self._select((0,) * len(self.batch_shape))

    def block(self, fits: range) -> "Data":
        """Return these fits of the flattened batch, on one leading axis."""
        return self._select(np.unravel_index(np.arange(fits.start, fits.stop), self.batch_shape))

    def _select(self, index: tuple[int | np.ndarray, ...]) -> "Data":
        own, y, sigma = jax.tree.map(lambda leaf: leaf[index], (self.x.own, self.y, self.sigma))
        return Data(self.x.with_own(own), y, sigma, self.covariance)

    def is_sorted(self) -> bool:
        """Return whether there is no need to sort the points: no single predictor is unsorted."""
        x = self.only_predictor()
        if x is None or is_traced(x):
            return x is None
        rises = (x[..., 1:] > x[..., :-1]).any(axis=-1)
        falls = (x[..., 1:] < x[..., :-1]).any(axis=-1)
        return not np.any(rises & falls)

    def finite_predictors(self, dtype: np.dtype) -> Predictors:
        """Return the predictors as floats, with a usable number in place of each missing one."""

        def fill(array: AnyArray) -> AnyArray:
            array = as_floats(array, dtype)
            if not self._has_points(array) or array.dtype == bool:
                return array
            xp = array_module(array)
            is_known = ~xp.isnan(array)
            first = xp.take_along_axis(array, is_known.argmax(axis=-1, keepdims=True), axis=-1)
            return xp.where(is_known, array, first)

        return replace(self.x, arrays=list(map(fill, self.x.arrays)))

    def observe(self, loss: Loss, sorts: bool, dtype: np.dtype) -> tuple[Observations, AnyArray]:
        """Return the observations, and for each fit whether its traced data pass the checks."""
        xp = array_module(self)
        y = xp.asarray(as_floats(self.y, dtype))
        y = y.astype(dtype) if y.dtype == bool else y
        is_used = xp.isfinite(y)
        for array, is_own in zip(self.x.arrays, self.x.is_own, strict=True):
            if self._has_points(array):
                is_missing = xp.isnan(array)
                if not is_own:
                    is_missing = is_missing.reshape(-1, y.shape[-1]).any(axis=0)
                is_used &= ~xp.broadcast_to(is_missing, y.shape)

        is_wrong = y < 0 if isinstance(loss, Poisson) else xp.zeros(y.shape, bool)
        weights = is_used.astype(dtype)
        if self.sigma is not None:
            sigma = xp.asarray(self.sigma, dtype)
            is_used &= xp.isfinite(sigma)
            is_wrong |= sigma <= 0
            weights = xp.where(is_used, 1 / xp.where(is_used & (sigma > 0), sigma, 1), 0)
        y = xp.where(is_used, y, 0)

        whitening = order = None
        if self.covariance is not None:
            whitening = _whitening(xp.asarray(self.covariance, dtype), is_used)
        elif sorts:
            x = self.only_predictor()
            order = xp.broadcast_to(xp.argsort(x, axis=-1).astype(np.int32), y.shape)
        if y.dtype.kind == "c":
            y = xp.concatenate([y.real, y.imag], axis=-1)
            weights = xp.concatenate([weights, weights], axis=-1)
            if whitening is not None:
                whitening = xp.kron(xp.eye(2, dtype=dtype), whitening)
            if order is not None:
                order = xp.concatenate([order, order + order.shape[-1]], axis=-1)
        own = self.finite_predictors(dtype).own
        is_valid = ~(is_wrong & is_used).any(axis=-1)
        return Observations(own, y, weights, whitening, order), is_valid

    def _has_points(self, array: AnyArray) -> bool:
        """Return whether an array of the predictors has an entry for each point."""
        return array.shape[-1:] == self.y.shape[-1:]

    def only_predictor(self) -> AnyArray | None:
        """Return the predictor, if there is only one, with a real number for each point."""
        if len(self.x.arrays) != 1:
            return None
        (x,) = self.x.arrays
        return x if x.shape in (self.y.shape, self.y.shape[-1:]) and x.dtype.kind != "c" else None


def checked_data(xdata: PyTree, ydata: Leaf, sigma: Leaf, loss: Loss, dtype: np.dtype) -> Data:
    """Return the data as plain arrays. Large ones are not copied, and so not yet cast."""
    y = _as_numbers("ydata", ydata)
    if y.ndim == 0 or y.size == 0:
        raise ValueError(
            f"ydata has the shape {y.shape}; it needs at least one curve, with its points on the "
            "last axis"
        )
    if y.ndim == 2 and y.shape[1] == 1 < len(y):
        warnings.warn(
            f"ydata is a column, which means {len(y)} fits of one point each; for one curve, pass "
            "np.ravel(ydata)",
            stacklevel=4,
        )
    predictors = Predictors.of(xdata, lambda _, shape: y.ndim > 1 and shape == y.shape)
    predictors = replace(predictors, arrays=list(map(_known_in_numpy, predictors.arrays)))
    data = Data(predictors, y, None, None)
    for name, array in (("ydata", y), *(("xdata", x) for x in predictors.arrays)):
        if not is_traced(array) and array.dtype.kind in "fiu":
            warn_of_lossy_cast(name, array, dtype)

    if isinstance(loss, Poisson):
        if sigma is not None or y.dtype.kind == "c":
            raise ValueError(
                'loss="poisson" takes real counts and no sigma, since a count sets its own noise'
            )
        _refuse_where(y < 0, y, "ydata", "a count cannot be negative; fit the raw counts")
    return data if sigma is None else _with_sigma(data, _as_numbers("sigma", sigma))


def _with_sigma(data: Data, sigma: AnyArray) -> Data:
    y = data.y
    if sigma.dtype.kind == "c":
        raise TypeError("sigma must be real; it applies to the real and the imaginary parts alike")
    if y.ndim == 1 and sigma.shape == 2 * y.shape:
        return data._replace(covariance=sigma)
    if not broadcasts_to(sigma.shape, y.shape):
        raise ValueError(
            f"sigma has the shape {sigma.shape}, which does not broadcast to ydata's {y.shape}; "
            "for one value for each fit, pass sigma[..., None]. Only a single fit takes a "
            "covariance matrix"
        )
    xp = array_module(sigma, y)
    full = xp.broadcast_to(sigma, y.shape)
    if is_traced(sigma) or (sigma <= 0).any():
        cure = "it must be above 0; to leave a point out, set its sigma or its y to NaN"
        _refuse_where((full <= 0) & xp.isfinite(y), full, "sigma", cure)
    return data._replace(sigma=full)


def _whitening(covariance: AnyArray, is_used: AnyArray) -> AnyArray:
    """Return L⁻¹ for the points that are used, with rows of the identity for the others."""
    xp = array_module(covariance, is_used)
    identity = xp.eye(len(covariance), dtype=covariance.dtype)
    matrix = xp.where(is_used[:, None] & is_used[None], covariance, identity)
    try:
        return xp.linalg.inv(xp.linalg.cholesky(matrix))
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a matrix, so it must be the data's covariance, which is positive definite; "
            "for standard deviations, pass a vector"
        ) from None


def _as_numbers(name: str, value: Leaf) -> AnyArray:
    try:
        array = as_array(value)
    except ValueError:
        raise ValueError(f"the rows of {name} differ in length; pad them with NaN") from None
    if not (array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold numbers, not {array.dtype}; write NaN for a missing one")
    return _known_in_numpy(array)


def _known_in_numpy(array: AnyArray) -> AnyArray:
    return array if is_traced(array) else np.asarray(array)


def _refuse_where(is_wrong: AnyArray, values: AnyArray, name: str, complaint: str) -> None:
    """Raise an error that quotes the first wrong entry, unless the values are traced."""
    if not is_traced(is_wrong) and is_wrong.any():
        where = np.unravel_index(np.argmax(is_wrong), is_wrong.shape)
        raise ValueError(
            f"{name}[{', '.join(map(str, where))}] is {values[where]:g}, but {complaint}"
        )
