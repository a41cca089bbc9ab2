"""The report's tables, as HTML. All text passes through `escape`."""

import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from jax_meabc.study import statistics
from jax_meabc.study.experiment import Study
from jax_meabc.study.published import published
from jax_meabc.study.statistics import Summary

FORMATS = {"sr": ".3g", "afe": ",.0f", "me": ".2e", "sd": ".2e"}
ALPHA = 0.05


def _table(header: Iterable[str], groups: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(
        f"<tbody>{''.join(f'<tr>{row}</tr>' for row in rows)}</tbody>" for rows in groups
    )
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _cell(ours: str, paper: str | None = None, note: str = "") -> str:
    aside = f" <small>{escape(note)}</small>" if note else ""
    beside = "" if paper is None else f' <span class="paper">{escape(paper)}</span>'
    return f"<td>{escape(ours)}{aside}{beside}</td>"


def _paper(study: Study, problem: str, algorithm: str) -> Summary | None:
    return published().get((problem, algorithm)) if problem in study.built_in else None


def _number(summary: Summary, measure: str) -> str:
    value = getattr(summary, measure)
    return "–" if math.isnan(value) else format(value, FORMATS[measure])


def results(study: Study, problems: Sequence[str]) -> str:
    """SR with its interval, AFE, ME and SD, each beside the paper's (Tables 2 and 4)."""

    def cell(problem: str, algorithm: str, measure: str) -> str:
        ours, paper = study.cells[problem, algorithm].summary, _paper(study, problem, algorithm)
        note = (
            "[{:.0f}, {:.0f}]".format(*statistics.success_interval(ours)) if measure == "sr" else ""
        )
        return _cell(_number(ours, measure), paper and _number(paper, measure), note)

    def row(problem: str, measure: str) -> str:
        title = f'<th rowspan="4">{escape(problem)}</th>' if measure == "sr" else ""
        cells = "".join(cell(problem, algorithm, measure) for algorithm in study.algorithms)
        return f"{title}<th>{measure.upper()}</th>{cells}"

    groups = ([row(problem, measure) for measure in FORMATS] for problem in problems)
    return _table(["problem", "", *study.algorithms], groups)


def verdicts(study: Study, problems: Sequence[str]) -> str:
    """The first algorithm against each other, by the paper's rule (Tables 3 and 5)."""
    first, *rivals = study.algorithms

    def signs(problem: str, rival: str) -> tuple[str, str | None]:
        ours = [study.cells[problem, name].summary for name in (first, rival)]
        a, b = (_paper(study, problem, name) for name in (first, rival))
        return statistics.verdict(*ours), statistics.verdict(a, b) if a and b else None

    def wins(column: Sequence[tuple[str, str | None]]) -> str:
        ours, paper = zip(*column, strict=True)
        return _cell(str(ours.count("+")), str(paper.count("+")) if any(paper) else None)

    grid = [[signs(problem, rival) for rival in rivals] for problem in problems]
    rows = [
        f"<th>{escape(problem)}</th>{''.join(_cell(*pair) for pair in line)}"
        for problem, line in zip(problems, grid, strict=True)
    ]
    total = f"<th>wins</th>{''.join(map(wins, zip(*grid, strict=True)))}"
    return _table([f"{first} against", *rivals], [rows, [total]])


def rank_tests(study: Study) -> str:
    """The first algorithm against each other on each problem, corrected over the whole table."""
    first, *rivals = study.algorithms

    def test(problem: str, rival: str) -> tuple[float, float]:
        a, b = study.cells[problem, first], study.cells[problem, rival]
        pooled = (np.r_[getattr(a, n), getattr(b, n)] for n in ("success", "nfev", "error"))
        return statistics.rank_test(*np.split(statistics.merit_order(*pooled), [len(a.nfev)]))

    def cell(p_value: float, chance: float) -> str:
        finding = "unclear" if p_value >= ALPHA else "better" if chance > 0.5 else "worse"
        return _cell(finding, note=f"p = {p_value:.1g}")

    tests = np.array([[test(problem, rival) for rival in rivals] for problem in study.problems])
    adjusted = statistics.holm(tests[..., 0].ravel()).reshape(tests.shape[:2])
    rows = [
        f"<th>{escape(problem)}</th>{''.join(map(cell, p_values, chances))}"
        for problem, p_values, chances in zip(study.problems, adjusted, tests[..., 1], strict=True)
    ]
    return _table([f"{first} against", *rivals], [rows])
