"""A score by which to compare Pareto fronts, in NumPy."""

import numpy as np

NUM_WEIGHTS = 200  # chosen


def r2_indicator(fronts: np.ndarray) -> np.ndarray:
    """Return the R2 indicator of each front (Hansen and Jaszkiewicz 1998). Lower is better.

    It is the mean, over weights w on the simplex, of the least max_k w_k z_k on the front. The z
    are the objectives, scaled so that all fronts together span [0, 1].

    Args:
        fronts: Minimised objectives, of shape (fronts, points, objectives). NaN is padding.
    """
    is_point = ~np.isnan(fronts).any(axis=2)
    scores = np.full(len(fronts), np.inf)
    if not is_point.any():
        return scores
    ideal = fronts[is_point].min(axis=0)
    span = fronts[is_point].max(axis=0) - ideal
    weights = np.random.RandomState(0).dirichlet(np.ones(len(ideal)), NUM_WEIGHTS)
    for number in np.flatnonzero(is_point.any(axis=1)):
        z = (fronts[number, is_point[number]] - ideal) / np.where(span > 0, span, 1)
        scores[number] = (weights[:, None] * z[None]).max(axis=2).min(axis=1).mean()
    return scores
