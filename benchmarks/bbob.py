"""COCO's BBOB suite: `meabc_plus` beside pycma's IPOP-CMA-ES and SciPy's DE.

A run has 10,000 evaluations for each dimension. Its score is the share of 51 log-spaced targets,
from 1e2 to 1e-8 above the optimum, that it reaches.
"""

import argparse
import concurrent.futures
import contextlib
import itertools
import multiprocessing
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core

import cma
import cocoex
import numpy as np
from common import CORES, machine, table
from scipy.optimize import differential_evolution

import jax_meabc as jm

TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "all": range(1, 25),
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal": range(15, 20),
    "weak structure": range(20, 25),
}


class FinishedError(Exception):
    """The budget is spent, or the last target is reached."""


class Referee:
    """Counts and scores every evaluation, the same way for each solver."""

    def start(self, function, dim, instance):
        self.problem = cocoex.BareProblem("bbob", function, dim, instance)
        self.goal, self.best = self.problem.best_value() + TARGETS[-1], np.inf
        self.left = 10_000 * dim

    def values(self, points):
        values = [self.problem(point) for point in points]
        self.best = min([self.best, *values[: max(self.left, 0)]])
        self.left -= len(values)
        return values

    def values_or_stop(self, points):
        if self.left <= 0 or self.best <= self.goal:
            raise FinishedError
        return self.values(points)

    def score(self):
        return np.mean(self.best <= self.problem.best_value() + TARGETS)


REFEREE = Referee()  # one object, so that each algorithm compiles once for each dimension


def ours(recipe):
    def solve(dim, rng):
        objective = jm.host(REFEREE.values, vectorized=True)
        problem = jm.Problem(objective, np.full(dim, -5.0), 5.0, target=REFEREE.goal)
        jm.run(int(rng.integers(2**31)), problem, recipe(), max_evals=REFEREE.left)

    return solve


def ipop(dim, rng):
    """pycma's own setting for BBOB: no bounds, a start in [−4, 4], and a step of 2."""
    for restart in itertools.count():
        size = (4 + int(3 * np.log(dim))) * 2**restart
        options = {"popsize": size, "seed": int(rng.integers(1, 2**31)), "verbose": -9}
        search = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, dim), 2, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, REFEREE.values_or_stop(points))


def scipy_de(dim, rng):
    while True:
        differential_evolution(
            lambda x: REFEREE.values_or_stop(x.T),
            [(-5, 5)] * dim,
            rng=rng,
            tol=0,
            atol=1e-10,
            maxiter=10**6,
            polish=False,
            vectorized=True,
            updating="deferred",
        )


SOLVERS = {
    "meabc_plus": ours(jm.meabc_plus),
    "IPOP-CMA-ES": ipop,
    "SciPy DE, restarted": scipy_de,
    "meabc": ours(jm.meabc),
}


def score(job):
    solver, *case = job
    REFEREE.start(*case)
    with contextlib.suppress(FinishedError):
        SOLVERS[solver](case[1], np.random.default_rng(case))
    return REFEREE.score()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[10, 5, 20])
    parser.add_argument("--instances", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS)[:3], choices=SOLVERS)
    options = parser.parse_args()

    def row(dim, solver):
        jobs = itertools.product([solver], GROUPS["all"], [dim], options.instances)
        scores = np.reshape(list(pool.map(score, jobs)), (24, -1))
        return dim, solver, *(f"{scores[np.array(g) - 1].mean():.3f}" for g in GROUPS.values())

    print(machine())
    with concurrent.futures.ProcessPoolExecutor(
        CORES, multiprocessing.get_context("spawn")
    ) as pool:
        rows = itertools.starmap(row, itertools.product(options.dims, options.solvers))
        table(f"BBOB, instances {options.instances}", ["dimensions", "solver", *GROUPS], rows)


if __name__ == "__main__":
    main()
