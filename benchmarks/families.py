"""The suites that are made here, each a few families of problems, and how a run on one is scored.

One family of each suite is held out: no setting of `meabc_plus` may be chosen by it.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import clusters
import discrete
import large
import learners
import numpy as np
import reports
import rough
import smooth
import wide
from discrete_solvers import DISCRETE_SOLVERS
from jax_cases import JaxReferee
from jax_solvers import JAX_SOLVERS
from solvers import SOLVERS
from suites import Referee, play

HELD_OUT = {"surface", "morse", "terraced", "ackley"}
HELD_OUT |= {"maxsat", "colouring", "assignment", "coating"}
HELD_OUT |= {"powers", "manhattan", "funnel"}
HELD_OUT |= {"sgd", "ridge-11"}  # the suite wide has a ridge too


class Entry(NamedTuple):
    """One problem of a suite. `make(size, rng)` draws an instance."""

    family: str
    make: Callable
    size: int  # variables, or atoms
    budget: int
    mode: str = ""  # "gradient" or "blackbox", where a suite has both; or the width of a round

    @property
    def name(self):
        return f"{self.family}-{self.size}-{self.mode}".rstrip("-")

    @property
    def is_held_out(self):
        return not HELD_OUT.isdisjoint({self.family, f"{self.family}-{self.size}"})

    def matches(self, pattern):
        """Whether it has every word of a pattern such as `rosenbrock-50` or `tuning-gradient`."""
        words = {*self.name.split("-"), "heldout" if self.is_held_out else "tuning"}
        return words.issuperset(pattern.split("-"))


class Outcome(NamedTuple):
    hit: float  # the evaluations to the target, or infinity
    error: float  # above the minimum, at the end


class Suite(NamedTuple):
    entries: list[Entry]
    score: Callable  # `score(solve, entry, instance_rng, rng)` gives what `report` needs
    solvers: dict[str, Callable]
    peers: list[str]  # these two are defaults
    runs: int
    report: Callable = reports.by_entry


def _score_in_jax(solve, entry, instance_rng, rng):
    case = entry.make(entry.size, instance_rng)
    case = dataclasses.replace(case, has_gradient=entry.mode == "gradient")
    referee = JaxReferee(case, entry.budget)
    play(solve, referee, rng)
    hit = referee.spent if referee.best <= case.target else np.inf
    return Outcome(hit, referee.best - case.minimum)


def _score_on_host(solve, entry, instance_rng, rng):
    """The error is that of the exact function, at the point that looked best."""
    case = entry.make(entry.size, instance_rng)
    referee = Referee(case, entry.budget)
    play(solve, referee, rng)
    return Outcome(np.inf, case.exact(referee.best_x))


def _score_at_marks(fractions, solve, entry, instance_rng, rng):
    """The best value after each of these fractions of the budget."""
    values = solve(entry.make(entry.size, instance_rng), entry.budget, rng)
    best = np.minimum.accumulate(list(itertools.islice(values, entry.budget)))
    return best[[round(fraction * entry.budget) - 1 for fraction in fractions]]


def _score_in_rounds(solve, entry, instance_rng, rng):
    """The budget and the cost are rounds."""
    return solve(entry.make(entry.size, instance_rng), int(entry.mode), entry.budget, rng)


def _discrete_suite(sizes, budget, fractions, peers, runs):
    return Suite(
        [Entry(make.__name__, make, size, budget) for make in sizes for size in sizes[make]],
        functools.partial(_score_at_marks, fractions),
        DISCRETE_SOLVERS,
        peers,
        runs,
        functools.partial(reports.by_mark, fractions),
    )


def _smooth_entries():
    # A black box has a budget of this many gradients, a few times what L-BFGS-B needs.
    gradients = {
        smooth.rosenbrock: 4000,
        smooth.ellipsoid: 1500,
        smooth.network: 500,
        smooth.surface: 300,
    }
    for make, count in gradients.items():
        for dim in (50, 200, 1000):
            yield Entry(make.__name__, make, dim, 10_000, "gradient")
        for dim in (50, 200, 1000):
            if (make, dim) != (smooth.rosenbrock, 1000):  # L-BFGS-B needs millions
                yield Entry(make.__name__, make, dim, count * dim, "blackbox")


def _cluster_entries():
    for mode, budget in {"gradient": 10_000, "blackbox": 200_000}.items():
        yield Entry("lj", clusters.lennard_jones, 13, budget, mode)
        yield Entry("lj", clusters.lennard_jones, 20, budget, mode)
        yield Entry("morse", clusters.morse, 13, budget, mode)


def _rough_entries():
    families = {
        "jitter0.005": functools.partial(rough.jittered, jitter=0.005),
        "jitter0.000001": functools.partial(rough.jittered, jitter=1e-6),
        "rounded2": functools.partial(rough.rounded, decimals=2),
        "rounded3": functools.partial(rough.rounded, decimals=3),
        "noisy": rough.noisy,
        "terraced": rough.terraced,
    }
    for family, make in families.items():
        for dim in (2, 5, 8):
            yield Entry(family, make, dim, 200)


def _large_entries():
    yield Entry("rastrigin", large.rastrigin, 300, 100_000)
    yield Entry("ellipsoid", large.ellipsoid, 300, 100_000)
    yield Entry("soundwave", large.sound_wave, 6, 50_000)
    yield Entry("ackley", large.ackley, 300, 100_000)


def _wide_entries():
    functions = wide.ellipsoid, wide.powers, wide.ridge, wide.manhattan, wide.rastrigin, wide.funnel
    rounds = {(20, 64): 1000, (20, 1024): 400, (100, 64): 6000, (100, 1024): 2000}
    for (dim, width), budget in rounds.items():
        for function in functions:
            make = functools.partial(wide.instance, function)
            yield Entry(function.__name__, make, dim, budget, str(width))


_in_jax = functools.partial(Suite, score=_score_in_jax, solvers=JAX_SOLVERS)
_on_host = functools.partial(Suite, score=_score_on_host, solvers=SOLVERS)
FAMILIES = {
    "smooth": _in_jax([*_smooth_entries()], peers=["L-BFGS-B"], runs=3),
    "clusters": _in_jax(
        [*_cluster_entries()], peers=["basin hopping", "L-BFGS-B", "L-BFGS-B, no bounds"], runs=10
    ),
    "rough": _on_host([*_rough_entries()], peers=["TPE", "random search"], runs=10),
    "large": _in_jax([*_large_entries()], peers=["L-BFGS-B", "ARRDE"], runs=5),
    "wide": Suite(
        [*_wide_entries()],
        _score_in_rounds,
        wide.WIDE_SOLVERS,
        ["CMA-ES"],
        runs=3,
        report=reports.by_rounds,
    ),
    "labels": _discrete_suite(
        {
            discrete.quadratic: (40, 100),
            discrete.knapsack: (40, 100),
            discrete.chain: (12, 30),
            discrete.maxsat: (60,),
            discrete.colouring: (30,),
        },
        budget=10_000,
        fractions=(0.1, 1),
        peers=["(1+1) EA, early restarts", "(1+1) EA, late restarts"],
        runs=20,
    ),
    "orderings": _discrete_suite(
        {discrete.tour: (20, 35, 50), discrete.flowshop: (20, 40), discrete.assignment: (20,)},
        budget=10_000,
        fractions=(0.1, 1),
        peers=["2-opt", "insertion search", "swap search"],
        runs=20,
    ),
    "mixed": _discrete_suite(
        {
            discrete.parts: (3, 8),
            discrete.training: (4,),
            discrete.shuffled: (5,),
            discrete.coating: (5,),
        },
        budget=1000,
        fractions=(0.05, 0.1, 0.2, 0.5, 1),
        peers=["TPE", "random search"],
        runs=20,
    ),
    "learners": _discrete_suite(
        {
            learners.svc: (2,),
            learners.svr: (5,),
            learners.sgd: (5,),
            learners.tree: (5,),
            learners.ridge: (11,),
        },
        budget=60,
        fractions=(0.5, 1),
        peers=["TPE", "random search"],
        runs=20,
    ),
}
