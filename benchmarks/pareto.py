"""Pareto fronts beside those of pymoo and pygmo. Prints Markdown tables.

A front's score is its hypervolume by moocore, as a fraction of the box that it is measured in. Each
objective is scaled so that the true front spans [0, 1], and the reference point is 1.1. Where that
front is not known, the solvers' pooled fronts stand for it.
"""

import argparse
import functools
import os
import pickle
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core

import jax.numpy as jnp
import moocore
import numpy as np
from common import CORES, machine, pairs, processes, spread, table, timed
from pareto_solvers import SIZE, SOLVERS, pygmo_problem
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

import jax_meabc as jm

BUDGETS = (5000, 25_000)
REFERENCE = 1.1
OURS = "meabc_pareto"
HALF = 0.5**0.5

# The ideal and the nadir point of each true front. DTLZ has its objectives after the dash.
RANGES = {
    "zdt1": (0, 1),
    "zdt2": (0, 1),
    "zdt3": ([0, -0.7734], [0.8518, 1]),
    "zdt4": (0, 1),
    "zdt6": ([0.2808, 0], [1, 0.9212]),
    "dtlz1-3": (0, 0.5),
    "dtlz2-3": (0, 1),
    "dtlz3-3": (0, 1),
    "dtlz4-3": (0, 1),
    "dtlz5-3": (0, [HALF, HALF, 1]),
    "dtlz6-3": (0, [HALF, HALF, 1]),
    "dtlz7-3": ([0, 0, 2.614], [0.8594, 0.8594, 6]),
    **dict.fromkeys(["welded_beam", "osy", "truss2d", "tnk", "carside"]),
    "dtlz2-5": (0, 1),
}
RANGES |= {f"shifted {name}": RANGES[name] for name in ("zdt3", "dtlz7-3")}
HELD_OUT = ("truss2d", "tnk", "carside", "dtlz2-5", "shifted zdt3", "shifted dtlz7-3")
SHIFT = 0.35
DISTANCE_VARIABLES = {"dtlz1": 5, "dtlz7": 20}  # and 10 for the others, as Deb et al. suggest


class Coco(Problem):
    """A problem of `bbob-biobj`, in the region that holds its extreme solutions."""

    def __init__(self, function, instance):
        import cocoex

        super().__init__(n_var=5, n_obj=2, xl=-5.0, xu=5.0)
        self.suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", "dimensions: 5")
        self.function = self.suite.get_problem_by_function_dimension_instance(function, 5, instance)

    def _evaluate(self, x, out):
        out["F"] = np.array([self.function(row) for row in x])


class Shifted(Problem):
    """A problem with its optima moved off the bounds, on which a solver that clips would land."""

    def __init__(self, case):
        super().__init__(n_var=case.n_var, n_obj=case.n_obj, xl=0.0, xu=1.0)
        self.case = case

    def _evaluate(self, x, out):
        position, distance = np.split(x, [self.n_obj - 1], axis=1)
        out["F"] = self.case.evaluate(np.hstack([position, abs(distance - SHIFT)]))


def load(name):
    if name.startswith("shifted"):
        return Shifted(load(name.split()[1]))
    if name.startswith("biobj"):
        return Coco(*map(int, name.split("-")[1:]))
    family, _, objectives = name.partition("-")
    if not objectives:
        return get_problem(name)
    dim = int(objectives) - 1 + DISTANCE_VARIABLES.get(family, 10)
    return get_problem(family, n_var=dim, n_obj=int(objectives))


def trial(keep, budgets, solver, name, seed):
    """One run's fronts. Those of the other solvers are stored in `keep`, and reused."""
    path = keep and solver != OURS and keep / f"{solver.replace('/', '')}-{name}-{seed}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    fronts = SOLVERS[solver](load(name), seed, budgets)
    if path:
        path.write_bytes(pickle.dumps(fronts))
    return fronts


def trials(options, budgets, solvers, name, seeds):
    run = functools.partial(trial, options.keep, budgets)
    found = {solver: [run(solver, name, seed) for seed in seeds] for solver in solvers}
    return {solver: runs for solver, runs in found.items() if runs[0] is not None}


def hypervolume(front, ideal, nadir, reference=REFERENCE):
    z = (front - np.array(ideal)) / np.subtract(nadir, ideal)
    z = z[(z < reference).all(axis=1)]
    corner = np.full(z.shape[1], reference)
    return moocore.hypervolume(z, ref=corner) / corner.prod() if len(z) else 0.0


def pooled_range(found):
    pool = np.concatenate([fronts[-1] for runs in found.values() for fronts in runs])
    pool = moocore.filter_dominated(pool)
    return pool.min(axis=0), pool.max(axis=0)


def scores(options, name):
    """Each solver's mean hypervolume after each budget."""
    found = trials(options, BUDGETS, options.solvers, name, range(11, 11 + options.runs))
    ends = RANGES[name] or pooled_range(found)
    return {
        solver: np.mean([[hypervolume(front, *ends) for front in fronts] for fronts in runs], 0)
        for solver, runs in found.items()
    }


def quality(options):
    """Mean hypervolume after 5,000 / 25,000 evaluations."""
    found = list(processes().map(functools.partial(scores, options), options.problems))

    def row(label, rows):
        cells = (
            " / ".join(f"{mean:.4f}" for mean in np.mean([each[solver] for each in rows], axis=0))
            if all(solver in each for each in rows)
            else None
            for solver in options.solvers
        )
        return label, *cells

    rows = [row(name, [each]) for name, each in zip(options.problems, found, strict=True)]
    held_out = [
        each for name, each in zip(options.problems, found, strict=True) if name in HELD_OUT
    ]
    complete = [each for each in found if len(each) == len(options.solvers)]
    groups = {"mean": found, "mean, where all ran": complete, "mean, held out": held_out}
    rows += [row(label, group) for label, group in groups.items() if group]
    table(quality.__doc__, ["problem", *options.solvers], rows)


def coco_scores(options, function):
    name = f"biobj-{function}-1"
    found = trials(options, BUDGETS, (OURS, "NSGA-II"), name, [11])
    case = load(name)
    ideal, _ = pooled_range(found)
    nadir = case.function.largest_fvalues_of_interest
    ideal = np.minimum(ideal, np.nextafter(nadir, -np.inf))
    return [[hypervolume(front, ideal, nadir, 1) for front in runs[0]] for runs in found.values()]


def coco(options):
    """COCO's 55 functions of `bbob-biobj` in 5-D, instance 1, up to COCO's own nadir point."""
    found = np.array(list(processes().map(functools.partial(coco_scores, options), range(1, 56))))
    rows = (
        (budget, *(f"{mean:.4f}" for mean in pair.mean(axis=0)), np.sum(pair[:, 0] > pair[:, 1]))
        for budget, pair in zip(BUDGETS, np.moveaxis(found, 2, 0), strict=True)
    )
    table(coco.__doc__, ["evaluations", OURS, "NSGA-II", "functions on which we lead"], rows)


def zdt1(x):
    g = 1 + 9 * x[1:].mean()
    return x[0], g * (1 - jnp.sqrt(x[0] / g))


def dtlz2(x):
    radius = 1 + ((x[2:] - 0.5) ** 2).sum()
    cos = jnp.cos(x[:2] * jnp.pi / 2)
    sin = jnp.sin(x[:2] * jnp.pi / 2)
    return radius * jnp.array([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def peer_run(peer, name, seed):
    import pygmo
    from pymoo.optimize import minimize

    case = load(name)
    if peer == "pymoo NSGA-II":
        algorithm = NSGA2(SIZE, eliminate_duplicates=False)  # its fastest form
        minimize(case, algorithm, ("n_evals", BUDGETS[-1]), seed=seed)
        return
    generations = BUDGETS[-1] // SIZE - 1
    if peer == "pygmo NSGA-II":
        search = pygmo.nsga2(generations, seed=seed)
    else:
        search = pygmo.moead(generations, "low discrepancy", seed=seed)
    pygmo.algorithm(search).evolve(pygmo.population(pygmo_problem(case), SIZE, seed=seed))


def speed(options):
    """Our evaluations a second ÷ each peer's, in 64 runs once compiled. pymoo makes fewer."""
    seeds = {"pymoo NSGA-II": CORES, "pygmo NSGA-II": 64, "pygmo MOEA/D": 64}

    def row(name, objective):
        case = load(name)
        problem = jm.Problem(objective, case.xl, case.xu, objectives=case.n_obj)

        def ours():
            run = functools.partial(jm.run_batch, max_evals=BUDGETS[-1], keep_state=False)
            return 64 * BUDGETS[-1] / timed(run, range(64), problem)[0]

        def theirs(peer):
            runs = functools.partial(processes().map, functools.partial(peer_run, peer, name))
            return seeds[peer] * BUDGETS[-1] / timed(lambda: list(runs(range(seeds[peer]))))[0]

        pairs(ours, functools.partial(theirs, "pymoo NSGA-II"), 1)  # compiles, and imports
        found = [pairs(ours, functools.partial(theirs, peer), 3) for peer in seeds]
        return name, found[0][0], *(spread(ratios) for _, ratios in found)

    rows = map(row, ("zdt1", "dtlz2-3"), (zdt1, dtlz2))
    table(speed.__doc__, ["problem", "evaluations a second", *seeds], rows)


SECTIONS = {fn.__name__: fn for fn in (quality, coco, speed)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", default=list(SECTIONS), choices=SECTIONS)
    parser.add_argument("--problems", nargs="+", default=list(RANGES), choices=RANGES)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="reuse the peers' fronts")
    options = parser.parse_args()
    if options.keep:
        options.keep.mkdir(exist_ok=True)
    print(machine())
    for name in options.sections:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
