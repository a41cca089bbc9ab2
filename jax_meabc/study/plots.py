"""Figures. matplotlib is optional, so it is imported only when one is drawn."""

import importlib.util
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jax_meabc.solver.result import Result
from jax_meabc.study.experiment import Study
from jax_meabc.study.statistics import MEASURES, performance_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HOW_TO_PLOT = "plots need matplotlib: pip install 'jax-meabc[plot]'"


def can_plot() -> bool:
    try:
        return importlib.util.find_spec("matplotlib") is not None
    except ImportError:
        return False


def _literal(name: str) -> str:
    """Keep matplotlib from reading a user's name as mathematics."""
    return name.replace("$", r"\$")


def _panels(count: int, columns: int, width: float, height: float) -> tuple["Figure", list[Any]]:
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((max(width * columns, 6), height * rows + 0.5), layout="constrained")
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def _legend(figure: "Figure", panel: Any, names: Sequence[str]) -> None:
    labels = [" " + _literal(name) for name in names]  # a leading underscore would hide one
    columns = min(len(names), int(figure.get_figwidth() / 1.3))
    figure.legend(
        panel.get_lines(), labels, loc="outside upper center", ncols=columns, frameon=False
    )


def _style(number: int) -> dict[str, Any]:
    dashes = ("-", "--", "-.")[(number + 2) // 3 % 3] if number else "-"
    return {"color": f"C{number % 10}", "linewidth": 1.3 if number else 2.4, "linestyle": dashes}


def _scale(panel: Any, values: np.ndarray) -> None:
    finite = values[np.isfinite(values)]
    if len(finite) and finite.min() >= 0 and finite.max() > 0:
        panel.set_yscale("log")


def convergence(study: Study, problems: Sequence[str]) -> "Figure":
    """The median error against evaluations (Fig. 5)."""
    figure, panels = _panels(len(problems), 4, 3, 2.3)
    for panel, problem in zip(panels, problems, strict=True):
        cells = [study.cells[problem, algorithm] for algorithm in study.algorithms]
        curves = np.array([np.median(cell.history, axis=0) for cell in cells])
        curves = np.maximum(curves, 0) if problem in study.built_in else curves
        marks = np.linspace(0, study.settings["max_evals"], curves.shape[1] + 1)[1:]
        for number, (cell, curve) in enumerate(zip(cells, curves, strict=True)):
            end = np.searchsorted(marks, np.median(cell.nfev)) + 1
            panel.plot(
                marks[:end] / 1000,
                curve[:end],
                marker="o",
                markersize=3,
                markevery=[-1],
                **_style(number),
            )
        _scale(panel, curves)
        panel.set(title=_literal(problem), xlim=(0, None))
    figure.supxlabel("thousands of evaluations")
    figure.supylabel("median error")
    _legend(figure, panels[0], study.algorithms)
    return figure


def box_plots(study: Study) -> "Figure":
    """Each algorithm's mean evaluations, over the problems (Fig. 6)."""
    figure, (panel,) = _panels(1, 1, 8, 3)
    columns = [[study.cells[p, a].summary.afe for p in study.problems] for a in study.algorithms]
    panel.boxplot(columns, tick_labels=[_literal(name) for name in study.algorithms])
    panel.set(ylabel="mean evaluations (AFE)", ylim=(0, None))
    return figure


def performance(study: Study, problems: Sequence[str]) -> "Figure":
    """The performance index in its three cases (Figs. 7 and 8)."""
    figure, panels = _panels(len(MEASURES), 3, 3.7, 3)
    table = [[study.cells[p, a].summary for a in study.algorithms] for p in problems]
    weights = np.linspace(0, 1, 11)
    for panel, measure in zip(panels, MEASURES, strict=True):
        for number, line in enumerate(performance_index(table, measure, weights).T):
            panel.plot(weights, line, **_style(number))
        panel.set(xlabel=f"weight of {measure}", ylim=(0, 1.02))
    panels[0].set_ylabel("performance index")
    _legend(figure, panels[0], study.algorithms)
    return figure


def batch_convergence(
    result: Result, max_evals: int, optimum: float | None, title: str
) -> "Figure":
    """The median of a batch's histories, and the band that holds eight runs in ten."""
    figure, (panel,) = _panels(1, 1, 6.5, 3.5)
    history = np.asarray(result.history, float)
    history = history if optimum is None else np.maximum(history - optimum, 0)
    marks = np.linspace(0, max_evals, history.shape[1] + 1)[1:]
    end = np.searchsorted(marks, np.max(result.nfev)) + 1
    low, median, high = np.quantile(history[:, :end], [0.1, 0.5, 0.9], axis=0, method="nearest")
    panel.fill_between(marks[:end], low, high, alpha=0.25, label="10% to 90% of runs")
    panel.plot(marks[:end], median, label="median", marker="o", markevery=[-1])
    _scale(panel, history)
    measure = "best value" if optimum is None else "best value − optimum"
    panel.set(title=_literal(title), xlabel="evaluations", ylabel=measure)
    panel.legend(frameon=False)
    return figure
