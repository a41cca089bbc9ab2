"""The 24 problems of the MeABC paper as black boxes, each to the paper's acceptable error."""

import itertools

import numpy as np
from common import processes, table

import jax_meabc as jm

BUDGET = 200_000
RUNS = 100


def _row(name, seeds, budget):
    algorithm = jm.meabc_plus(autodiff=False)
    problem = jm.problems.get(name)
    runs = jm.run_batch(seeds, problem, algorithm, max_evals=budget, workers=1)
    return name, int(runs.success.sum()), float(np.mean(runs.nfev))


def report(options):
    names = options.problems or [entry.id for entry in jm.problems.CATALOGUE]
    settings = map(itertools.repeat, (options.instances, options.budget or BUDGET))
    header = ["problem", f"successes of {options.runs}", "mean evaluations"]
    rows = table("meabc_plus(autodiff=False)", header, processes().map(_row, names, *settings))
    _, successes, evaluations = zip(*rows, strict=True)
    print("solved in every run:", successes.count(options.runs))
    print(f"mean evaluations: {np.mean(evaluations):,.0f}")
