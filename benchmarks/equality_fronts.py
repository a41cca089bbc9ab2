"""Fronts with equality constraints, beside the front that SLSQP traces. Prints a Markdown table.

SLSQP solves 200 ε-constraint problems, each from the last one's answer and from a random start.
Hypervolumes are up to 1.1 times the range of its front.
"""

import argparse
import functools
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import scipy.optimize
from common import machine, processes, table

import jax_meabc as jm

BUDGET = 25_000
NUM_LEVELS = 200
REFERENCE = 1.1


def das_dennis():
    """The example of Das and Dennis (1998), in the box ±4."""

    def objectives(x):
        return x @ x, 3 * x[0] + 2 * x[1] - x[2] / 3 + 0.01 * (x[3] - x[4]) ** 3

    def equalities(x):
        linear = x[0] + 2 * x[1] - x[2] - 0.5 * x[3] + x[4] - 2
        curved = 4 * x[0] - 2 * x[1] + 0.8 * x[2] + 0.6 * x[3] + 0.5 * x[4] ** 2
        return jnp.stack([linear, curved])

    constraints = {"equalities": equalities, "inequalities": lambda x: x @ x - 10}
    return jm.Problem(objectives, np.full(5, -4.0), 4.0, objectives=2, **constraints)


def portfolio(assets):
    """Markowitz's variance and negated return, for weights that sum to 1, with three factors."""
    rng = np.random.default_rng(assets)
    loadings = rng.normal(0.05, 0.08, (assets, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.05, 0.3, assets) ** 2)
    returns = 0.3 * np.sqrt(np.diag(covariance)) + rng.normal(0, 0.02, assets)
    return jm.Problem(
        lambda w: (w @ covariance @ w, -returns @ w),
        *(np.zeros(assets), 1.0),
        objectives=2,
        equalities=lambda w: w.sum() - 1,
    )


def sphere():
    """The distances to two points, from the surface of a sphere in 12 variables."""
    a, b = np.random.default_rng(0).normal(size=(2, 12))
    return jm.Problem(
        lambda x: (((x - a) ** 2).sum(), ((x - b) ** 2).sum()),
        *(np.full(12, -2.0), 2.0),
        objectives=2,
        equalities=lambda x: x @ x - 1,
    )


PROBLEMS = {
    "Das and Dennis": das_dennis,
    "10 assets": functools.partial(portfolio, 10),
    "20 assets, held out": functools.partial(portfolio, 20),
    "30 assets": functools.partial(portfolio, 30),
    "on a sphere, held out": sphere,
}


def trace_front(problem):
    """The values of the front that SLSQP finds."""
    rng = np.random.default_rng(0)
    f = jax.jit(lambda x: jnp.stack(problem.objective(x)))
    jac = jax.jit(jax.jacobian(f))

    def constraint(kind, fn):
        return {"type": kind, "fun": jax.jit(fn), "jac": jax.jit(jax.jacobian(fn))}

    constraints = [constraint("eq", problem.equalities)]
    if problem.inequalities is not None:
        constraints.append(constraint("ineq", lambda x: -problem.inequalities(x)))

    def solve(k, starts, *more):
        found = [
            scipy.optimize.minimize(
                lambda x: float(f(x)[k]),
                start,
                jac=lambda x: np.array(jac(x))[k],
                bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
                constraints=[*constraints, *more],
                method="SLSQP",
                tol=1e-10,
            )
            for start in starts
        ]
        return min(found, key=lambda each: (not each.success, each.fun))

    def draw(count):
        return rng.uniform(problem.lower, problem.upper, (count, problem.dim))

    points = [solve(k, draw(20)).x for k in (1, 0)]
    for level in np.linspace(f(points[1])[1], f(points[0])[1], NUM_LEVELS)[1:-1]:
        limit = {
            "type": "ineq",
            "fun": lambda x, level=level: level - float(f(x)[1]),
            "jac": lambda x: -np.array(jac(x))[1],
        }
        if (found := solve(0, [points[-1], *draw(1)], limit)).success:
            points.append(found.x)
    return moocore.filter_dominated(np.array([f(x) for x in points]))


def row(seeds, name):
    problem = PROBLEMS[name]()
    traced = trace_front(problem)
    ideal = traced.min(axis=0)
    span = np.ptp(traced, axis=0)

    def hypervolume(fun):
        return moocore.hypervolume((fun - ideal) / span, ref=[REFERENCE] * 2) if len(fun) else 0

    batch = jax.device_get(jm.run_batch(seeds, problem, max_evals=BUDGET, workers=1))
    fronts = [run.front.fun[: run.front.count] for run in batch]
    shares = np.array([hypervolume(fun) for fun in fronts]) / hypervolume(traced)
    ends = [((fun.min(axis=0, initial=np.inf) - ideal) / span).max() for fun in fronts]
    return name, f"{shares.min():.1%}", f"{np.median(shares):.1%}", f"{np.median(ends):.1%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first", type=int, default=11, help="seed")
    options = parser.parse_args()
    print(machine())
    seeds = range(options.first, options.first + options.runs)
    rows = processes().map(functools.partial(row, seeds), options.problems)
    title = f"The share of SLSQP's hypervolume after {BUDGET:,} evaluations"
    table(title, ["problem", "worst seed", "median", "an end is short by, median"], rows)


if __name__ == "__main__":
    main()
