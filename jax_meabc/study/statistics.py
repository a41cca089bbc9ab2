"""The paper's measures, and the tests that it lacks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

MEASURES = ("SR", "AFE", "ME")


class Summary(NamedTuple):
    """Success rate in percent, mean evaluations over all runs, and the error's mean and SD."""

    runs: int
    sr: float
    afe: float
    me: float
    sd: float

    @classmethod
    def of(cls, success: np.ndarray, nfev: np.ndarray, error: np.ndarray) -> "Summary":
        with np.errstate(invalid="ignore", over="ignore"):
            sd = float(np.std(error, ddof=1)) if len(error) > 1 else 0.0
            sr, me = 100 * int(success.sum()) / len(success), float(np.mean(error))
        return cls(len(success), sr, float(np.mean(nfev)), me, sd)


def success_interval(summary: Summary) -> tuple[float, float]:
    """Wilson's 95% confidence interval for the success rate, in percent."""
    test = stats.binomtest(round(summary.sr * summary.runs / 100), summary.runs)
    low, high = test.proportion_ci(method="wilson")
    return 100 * low, 100 * high


def verdict(first: Summary, second: Summary) -> str:
    """Whether `first` wins (+), loses (−) or ties (=): by SR, then AFE, then ME. ? if unknown.

    Where neither ever succeeds, AFE shows only how a cycle divides the budget, so it is skipped.
    """
    leads = [first.sr - second.sr, second.afe - first.afe if first.sr else 0, second.me - first.me]
    decisive = next((lead for lead in leads if lead != 0), 0)
    return "?" if np.isnan(decisive) else "+" if decisive > 0 else "−" if decisive < 0 else "="


def performance_index(
    table: Sequence[Sequence[Summary]], measure: str, weight: ArrayLike
) -> np.ndarray:
    """The index of each algorithm (a column of `table`; rows are problems) at each weight.

    `measure` gets the weight, and the other two of `MEASURES` share the rest equally.
    """
    _, sr, afe, me, _ = np.moveaxis(np.array(table, float), -1, 0)
    me = np.where(np.isnan(me), np.inf, np.maximum(me, 0))  # rounding can leave it below zero
    least = me.min(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        accuracy = np.where(np.isinf(me), 0, np.where(me == least, 1, least / me))
    economy = np.where(sr > 0, afe.min(axis=1, keepdims=True) / afe, 0)
    scores = np.mean([sr / 100, economy, accuracy], axis=1)
    favoured = scores[MEASURES.index(measure)]
    weight = np.asarray(weight, float)[..., None]
    return weight * favoured + (1 - weight) / 2 * (scores.sum(axis=0) - favoured)


def merit_order(success: np.ndarray, nfev: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Ranks of runs, best first: successes by their evaluations, then failures by their error."""
    cost = np.where(success, nfev, np.where(np.isnan(error), np.inf, error))
    return stats.rankdata(stats.rankdata(cost) + np.where(success, 0, len(cost)))


def rank_test(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Mann-Whitney's two-sided p-value, and the chance that a run of `first` ranks lower."""
    test = stats.mannwhitneyu(first, second)
    p_value = 1.0 if np.isnan(test.pvalue) else float(test.pvalue)
    return p_value, 1 - float(test.statistic) / (len(first) * len(second))


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's step-down adjustment, which bounds the chance of any false finding."""
    p_values = np.asarray(p_values, float)
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
