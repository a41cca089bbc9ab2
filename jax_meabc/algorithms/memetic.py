"""The paper's algorithm, and the one that goes beyond it."""

from jax.typing import ArrayLike

from jax_meabc import phases, searches
from jax_meabc.algorithms.algorithm import Algorithm
from jax_meabc.searches.optax_adapter import Optimizer


def meabc(
    *,
    sources: int = 25,
    limit: ArrayLike = 1500,
    attraction: ArrayLike = 1.5,
    perturbation_rate: ArrayLike = 0.4,
    epsilon: float = 0.01,
    bracket: tuple[float, float] = (-1.2, 1.2),
    shared_probes: bool = False,
    penalty: ArrayLike | None = None,
    optimizer: Optimizer | None = None,
) -> Algorithm:
    """Return the memetic artificial bee colony (Bansal et al. 2013), with the paper's settings.

    Args:
        sources: The number of food sources (SN), which is half the colony.
        limit: The failed trials after which a source is abandoned.
        attraction: The largest factor on a move's step towards the best source (C).
        perturbation_rate: The chance that a golden-section probe leaves a coordinate alone.
        epsilon, bracket: The golden-section search narrows `bracket` to a width of `epsilon`.
        shared_probes: Give the two probes of an iteration one partner and one mask.
        penalty: 1000.0 gives the constraint handling of the paper's study.
        optimizer: An optax transformation, which adds a gradient phase.

    >>> meabc().cost  # 25 employed bees, 25 onlookers, at most 1 scout, 24 probes
    75
    """
    move = phases.GuidedMove(attraction)
    cycle = (
        phases.Employed(move),
        phases.Onlooker(move),
        phases.Scout(limit),
        phases.GoldenSection(perturbation_rate, epsilon, bracket, bool(shared_probes)),
    )
    descent = () if optimizer is None else (searches.Gradient(optimizer),)
    return Algorithm("meabc", cycle + descent, sources, penalty)


def meabc_plus(
    optimizer: Optimizer | None = None,
    *,
    sources: int = 25,
    penalty: ArrayLike | None = None,
    width: int | None = None,
    autodiff: bool | None = None,
    common_keys: bool = True,
) -> Algorithm:
    """Return a portfolio of MeABC and of searches that are strong where it is weak.

    MA-ES learns the problem's rotation and scaling, SHADE covers many scattered basins, and
    Newton-type descents follow residuals and constraints. Discrete variables get bees of their
    own, and under noise, racing chooses the point to report. Each search restarts when it
    stagnates, and the budget goes to whichever is improving.

    Args:
        optimizer: An optax transformation, such as `optax.lbfgs()`, which adds a gradient search.
        sources, penalty: As for `meabc`.
        width: The points in a round: 8 to 38 by default, by the continuous variables.
        autodiff: With None, the descents use JAX's derivatives of each function that has them, and
            finite differences for the rest. False treats the problem as a black box. True refuses
            a function that JAX cannot differentiate.
        common_keys: Whether points that are compared get the same key of a noisy objective (common
            random numbers). With False, every evaluation has its own.
    """
    # The shares and the bonus were tuned; docs/quality.md says on which problems.
    entries: list[tuple[phases.Phase, float]] = [
        (searches.MatrixAdaptation(), 10.0),
        (searches.Bees(), 3.0),
        (searches.SuccessHistory(), 3.0),
        (searches.Newton(autodiff=autodiff), 1.5),
        (searches.Racing(), 3.0),
        (searches.DiscreteBees(), 2.5),
    ]
    if optimizer is not None:
        entries.insert(0, (searches.Gradient(optimizer), 3.0))
    members, shares = zip(*entries, strict=True)
    portfolio = searches.Portfolio(
        members, shares, credit_bonus=150.0, holder_bonus=1.0, width=width, common_keys=common_keys
    )
    return Algorithm("meabc_plus", (portfolio,), sources, penalty)
