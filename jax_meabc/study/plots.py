"""Figures of a study or a batch, numbered as in the paper.

matplotlib is optional, so it is imported only when one is drawn.
"""

import importlib.util
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jax_meabc.solver.result import Result
from jax_meabc.study.experiment import Study
from jax_meabc.study.statistics import MEASURES, performance_index
from jax_meabc.text import plottable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HOW_TO_PLOT = "plots need matplotlib: pip install 'jax-meabc[plot]'"

# In inches.
MIN_FIGURE_WIDTH = 6
LEGEND_HEIGHT = 0.5
LEGEND_ENTRY_WIDTH = 1.3
OBJECTIVE_WIDTH = 0.6  # of each, in parallel coordinates

MAX_PAIRED_OBJECTIVES = 4  # the panels grow as the square of this


def can_plot() -> bool:
    """Return whether matplotlib is installed."""
    try:
        return importlib.util.find_spec("matplotlib") is not None
    except ImportError:
        return False


def _make_panels(
    count: int, columns: int, width: float, height: float
) -> tuple["Figure", list["Axes"]]:
    """Return a figure with a grid of panels, each of this width and height in inches."""
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    size = (max(width * columns, MIN_FIGURE_WIDTH), height * rows + LEGEND_HEIGHT)
    figure = Figure(size, layout="constrained")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def _add_legend(figure: "Figure", panel: "Axes", names: Sequence[str]) -> None:
    """Name the lines of one panel, above the whole figure."""
    # matplotlib would hide a label that began with an underscore.
    labels = [" " + plottable(name) for name in names]
    columns = min(len(names), int(figure.get_figwidth() / LEGEND_ENTRY_WIDTH))
    figure.legend(
        panel.get_lines(), labels, loc="outside upper center", ncols=columns, frameon=False
    )


def _choose_style(number: int) -> dict[str, Any]:
    """Return an algorithm's line style. The first is bold, and the dashes change every three."""
    dashes = ("-", "--", "-.")[(number + 2) // 3 % 3]
    return {"color": f"C{number % 10}", "linewidth": 1.3 if number else 2.4, "linestyle": dashes}


def _choose_y_scale(panel: "Axes", values: np.ndarray) -> None:
    """Use a logarithmic axis if no value is negative, and some are positive."""
    finite = values[np.isfinite(values)]
    if len(finite) and finite.min() >= 0 and finite.max() > 0:
        panel.set_yscale("log")


def convergence(study: Study, problems: Sequence[str]) -> "Figure":
    """Plot the median error against evaluations (Fig. 5)."""
    figure, panels = _make_panels(len(problems), columns=4, width=3, height=2.3)
    for panel, problem in zip(panels, problems, strict=True):
        cells = [study.cells[problem, algorithm] for algorithm in study.algorithms]
        curves = np.array([np.median(cell.history, axis=0) for cell in cells])
        if problem in study.built_in:  # its optimum is known, so a negative error is rounding
            curves = np.maximum(curves, 0)
        marks = np.linspace(0, study.settings["max_evals"], curves.shape[1] + 1)[1:]
        for number, (cell, curve) in enumerate(zip(cells, curves, strict=True)):
            end = np.searchsorted(marks, np.median(cell.nfev)) + 1  # where the median run stopped
            panel.plot(
                marks[:end] / 1000,
                curve[:end],
                marker="o",
                markersize=3,
                markevery=[-1],
                **_choose_style(number),
            )
        _choose_y_scale(panel, curves)
        panel.set(title=plottable(problem), xlim=(0, None))
    figure.supxlabel("thousands of evaluations")
    figure.supylabel("median error")
    _add_legend(figure, panels[0], study.algorithms)
    return figure


def box_plots(study: Study) -> "Figure":
    """Plot the spread of each algorithm's mean evaluations over the problems (Fig. 6)."""
    figure, (panel,) = _make_panels(1, columns=1, width=8, height=3)
    afe = [
        [study.cells[problem, algorithm].summary.afe for problem in study.problems]
        for algorithm in study.algorithms
    ]
    panel.boxplot(afe, tick_labels=[plottable(name) for name in study.algorithms])
    panel.set(ylabel="mean evaluations (AFE)", ylim=(0, None))
    return figure


def performance(study: Study, problems: Sequence[str]) -> "Figure":
    """Plot the performance index against the weight of each measure (Figs. 7 and 8)."""
    figure, panels = _make_panels(len(MEASURES), columns=3, width=3.7, height=3)
    table = [
        [study.cells[problem, algorithm].summary for algorithm in study.algorithms]
        for problem in problems
    ]
    weights = np.linspace(0, 1, 11)
    for panel, measure in zip(panels, MEASURES, strict=True):
        for number, line in enumerate(performance_index(table, measure, weights).T):
            panel.plot(weights, line, **_choose_style(number))
        panel.set(xlabel=f"weight of {measure}", ylim=(0, 1.02))
    panels[0].set_ylabel("performance index")
    _add_legend(figure, panels[0], study.algorithms)
    return figure


def batch_convergence(
    result: Result, max_evals: int, optimum: float | None, title: str
) -> "Figure":
    """Plot the median of a batch's histories, and the band that holds eight runs in ten."""
    figure, (panel,) = _make_panels(1, columns=1, width=6.5, height=3.5)
    history = np.asarray(result.history, float)
    history = history if optimum is None else np.maximum(history - optimum, 0)
    marks = np.linspace(0, max_evals, history.shape[1] + 1)[1:]
    end = np.searchsorted(marks, np.max(result.nfev)) + 1  # where the last run stopped
    low, median, high = np.quantile(history[:, :end], [0.1, 0.5, 0.9], axis=0, method="nearest")
    panel.fill_between(marks[:end], low, high, alpha=0.25, label="10% to 90% of runs")
    panel.plot(marks[:end], median, label="median", marker="o", markevery=[-1])
    _choose_y_scale(panel, history)
    measure = "best value" if optimum is None else "best value − optimum"
    panel.set(title=plottable(title), xlabel="evaluations", ylabel=measure)
    panel.legend(frameon=False)
    return figure


def front(run: Result, title: str) -> "Figure":
    """Plot one run's front, with a panel for each pair of a few objectives."""
    assert run.front is not None
    values = np.asarray(run.front.fun)[: int(run.front.count)]
    if values.shape[1] > MAX_PAIRED_OBJECTIVES:
        return _parallel_coordinates(values, np.asarray(run.fun), title)
    pairs = list(itertools.combinations(range(values.shape[1]), 2))
    columns = math.ceil(math.sqrt(len(pairs)))
    figure, panels = _make_panels(len(pairs), columns, width=3.5, height=3.2)
    for panel, (i, j) in zip(panels, pairs, strict=True):
        panel.plot(values[:, i], values[:, j], ".", label="front")
        if len(values):
            panel.plot(run.fun[i], run.fun[j], "*", markersize=12, label="balanced member")
        panel.set(xlabel=f"objective {i + 1}", ylabel=f"objective {j + 1}")
    panels[0].legend(frameon=False)
    figure.suptitle(plottable(title))
    return figure


def _parallel_coordinates(values: np.ndarray, balanced: np.ndarray, title: str) -> "Figure":
    """Plot a line for each point, across the objectives, each over its range on the front."""
    count = values.shape[1]
    figure, (panel,) = _make_panels(1, columns=1, width=OBJECTIVE_WIDTH * count, height=3.5)
    positions = np.arange(1, count + 1)
    if len(values):
        low = values.min(axis=0)
        high = values.max(axis=0)
        span = np.where(high > low, high - low, 1)
        lines = panel.plot(
            positions, ((values - low) / span).T, color="C0", alpha=0.3, linewidth=0.8
        )
        lines += panel.plot(
            positions, (balanced - low) / span, color="C1", marker="*", markersize=9
        )
        labels = ["front", "balanced member"]
        figure.legend(lines[-2:], labels, loc="outside lower center", ncols=2, frameon=False)
        for position, least, greatest in zip(positions, low, high, strict=True):
            panel.text(position, -0.03, f"{least:.3g}", ha="center", va="top", size="x-small")
            panel.text(position, 1.03, f"{greatest:.3g}", ha="center", size="x-small")
    panel.set(xticks=positions, yticks=[], ylim=(-0.1, 1.1), xlabel="objective")
    figure.suptitle(plottable(title))
    return figure
