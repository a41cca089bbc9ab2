"""The figures of `Fit.plot`."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jax_meabc.fitting.report import format_value, model_name
from jax_meabc.text import plottable

try:
    from matplotlib import pyplot
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError("plots need matplotlib: pip install 'jax-meabc[plot]'") from error

if TYPE_CHECKING:
    from jax_meabc.fitting.fit import Fit

GRID_SIZES = (400, 6400, 102_400)  # a curve gets the first that resolves it
MAX_DRAWING_ERROR = 0.02  # of the curve's range, at the data's points
LOG_AXIS_RANGE = 100  # x gets a log axis if it spans this ratio, and lies mostly at the low end
MAX_COLUMNS = 4
COLOUR_PERCENTILES = (1, 99)  # so that a few wild fits do not flatten a map


def draw(fit: "Fit") -> Figure:
    """Return a new figure of one fit, or of a batch."""
    fit = jax.device_get(fit)
    return _draw_batch(fit) if np.ndim(fit.chi2) else _draw_one(fit)


def _draw_one(fit: "Fit") -> Figure:
    data = fit._data
    y = np.asarray(data.measured())
    x = data.only_predictor()
    positions = np.arange(len(y)) if x is None else np.asarray(x, float)
    sigma = data.sigma if data.covariance is None else np.sqrt(np.diagonal(data.covariance))
    sigma = None if sigma is None else np.abs(sigma)  # it may be anything at a missing point
    figure, (main, below) = pyplot.subplots(
        2, sharex=True, height_ratios=(3, 1), figsize=(7, 4.6), layout="constrained"
    )

    fitted = np.broadcast_to(fit.predict(), y.shape)
    grid = positions
    curve = fitted
    band = fit.band()
    if x is not None and np.isfinite(positions).any():
        low, middle, high = np.nanpercentile(positions, (0, 50, 100))
        is_log = low > 0 and high > LOG_AXIS_RANGE * low and middle < high / 10
        main.set_xscale("log" if is_log else "linear")
        grids = ((np.geomspace if is_log else np.linspace)(low, high, n) for n in GRID_SIZES)
        grid, curve, band = _on_grid(fit, grids, positions, fitted) or (positions, curve, band)
    order = np.argsort(grid)

    parts = (
        {"real part": np.real, "imaginary part": np.imag} if data.is_complex else {"data": np.real}
    )
    for number, (label, part) in enumerate(parts.items()):
        style = {"fmt": "o", "color": f"C{2 * number}", "markersize": 3.5, "elinewidth": 0.8}
        line, lower, upper = (np.broadcast_to(part(v), grid.shape)[order] for v in (curve, *band))
        main.errorbar(positions, part(y), sigma, label=label, **style)
        main.plot(grid[order], line, color="C1", label="" if number else "fit, with its 95% band")
        main.fill_between(grid[order], lower, upper, color="C1", alpha=0.25, linewidth=0)
        below.errorbar(positions, part(y - fitted), sigma, **style)
    below.axhline(0, color="C1")
    below.set(xlabel="point" if x is None else "x", ylabel="residual")
    main.set(
        ylabel="y", title=plottable(model_name(fit)) + ("" if fit.success else f": {fit.message}")
    )

    values = [
        f"{name} = {format_value(float(value), float(fit.stderr[name]))}"
        if is_free
        else f"{name} = {value:.6g}, fixed"
        for (name, value), is_free in zip(fit.params.items(), fit._parameters.is_free, strict=True)
    ]
    figure.legend(
        loc="outside right upper",
        title="\n".join(map(plottable, values)),
        frameon=False,
        alignment="left",
    )
    return figure


def _on_grid(
    fit: "Fit", grids: Iterable[np.ndarray], positions: np.ndarray, fitted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, tuple] | None:
    """Return a smooth curve and its band, or None if the model works only at its own points.

    The grid is the first whose line passes through the `fitted` values, or else the last.
    """
    for grid in grids:
        try:
            x = fit._data.x.skeleton.structure.unflatten([grid])
            curve = np.broadcast_to(fit.predict(x), grid.shape)
        except Exception:  # it may need the very object that it was given
            return None
        errors = abs(np.interp(positions, grid, curve) - fitted)
        if not np.any(errors > MAX_DRAWING_ERROR * np.ptp(np.nan_to_num(fitted.real))):
            break
    return grid, curve, fit.band(x)


def _draw_batch(fit: "Fit") -> Figure:
    """Draw a map of each free parameter, or a line, or with three axes or more a histogram."""
    flags = zip(fit.params.items(), fit._parameters.is_free, strict=True)
    maps = {name: values for (name, values), is_free in flags if is_free}
    maps["chi2 / dof"] = fit.chi2 / np.maximum(fit.dof, 1)
    num_rows = math.ceil(len(maps) / MAX_COLUMNS)
    num_columns = math.ceil(len(maps) / num_rows)
    size = (3 * num_columns, 2.5 * num_rows)
    figure, panels = pyplot.subplots(num_rows, num_columns, figsize=size, layout="constrained")
    for panel, (name, values) in zip(panels.flat, maps.items(), strict=False):
        shown = np.squeeze(np.where(fit.success, values, np.nan))
        finite = shown[np.isfinite(shown)]
        panel.set_title(plottable(name))
        if shown.ndim == 2:
            low, high = np.percentile(finite, COLOUR_PERCENTILES) if finite.size else (0, 1)
            figure.colorbar(panel.imshow(shown, vmin=low, vmax=high, interpolation="nearest"))
        elif shown.ndim < 2:
            panel.plot(shown, ".", markersize=3)
            panel.set_xlabel("fit")
        else:
            panel.hist(finite, bins=40)
    for panel in panels.flat[len(maps) :]:
        panel.set_axis_off()
    return figure
