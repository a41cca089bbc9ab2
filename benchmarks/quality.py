"""Targets reached against evaluations on public suites, beside other optimisers.

Every point that a solver evaluates counts, those of finite differences too. On COCO's suites a
run's score is the share of log-spaced targets, from 1e2 above the optimum down, that it reaches.
"""

import argparse
import contextlib
import itertools
import os
import warnings
import zlib
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core

import numpy as np
from common import machine, processes, table
from solvers import SOLVERS
from suites import SUITES, FinishedError, Referee

UNCONSTRAINED = ["meabc_plus", "BIPOP-CMA-ES", "SciPy DE", "dual annealing"]
CONSTRAINED = [*UNCONSTRAINED[:3], "SLSQP"]
ENTERED = {
    "nist": [*UNCONSTRAINED, "least_squares"],
    "cec2006": CONSTRAINED,
    "bbob-constrained": CONSTRAINED,
}
GROUPS = {
    "f1–5 separable": range(5),
    "f6–24 the rest": range(5, 24),
    "unimodal": [0, 1, *range(4, 14)],
    "f15–24 multimodal": range(14, 24),
}


def trial(job):
    """The evaluations spent, and the one at which each target was reached."""
    options, solver, name, instance = job
    case = SUITES[options.suite][0](name, options.dim, instance, options.nist)
    referee = Referee(case, options.budget, stops="defaults" not in solver)
    rng = np.random.default_rng([instance, zlib.crc32(name.encode())])
    with (
        contextlib.suppress(FinishedError),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        SOLVERS[solver](referee, rng)
    return np.append(referee.spent, referee.hits)


def trials(options, solver):
    """A solver's trials, by problem and instance. `--keep` stores them and reads them back."""
    instances = range(options.first, options.first + options.runs)
    jobs = list(itertools.product([options], [solver], options.names, instances))
    setting = repr((options.suite, options.dim, options.budget, options.names, instances))
    file = Path(options.keep or "", f"{solver} {zlib.crc32(setting.encode()):x}.npy")
    if options.keep and file.exists():
        return np.load(file)
    rows = list(processes().map(trial, jobs, chunksize=options.runs))
    found = np.reshape(rows, (len(options.names), options.runs, -1))
    if options.keep:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, found)
    return found


def by_problem(title, names, results):
    """The share of runs that succeed, and the evaluations of all runs for each success."""

    def cells(result):
        solved, spent = np.isfinite(result[..., -1]), result[..., 0].sum(axis=1)
        with np.errstate(divide="ignore"):
            costs = spent / solved.sum(axis=1)
        known = costs[costs < np.inf]
        yield from (
            f"{s:.0%}, {c:,.0f}" if s else "0%"
            for s, c in zip(solved.mean(axis=1), costs, strict=True)
        )
        yield int(np.sum(solved.mean(axis=1) >= 0.9))
        yield float(np.exp(np.log(known).mean())) if len(known) else None

    labels = [*names, "solved in 90% of runs", "geometric mean, where ever solved"]
    table(title, ["problem", *results], zip(labels, *map(cells, results.values()), strict=True))


def by_budget(title, options, results):
    marks, groups = [options.budget // 20, options.budget // 4, options.budget], GROUPS
    if options.suite != "bbob" or options.problems:
        groups = {}

    def row(solver):
        spent, hits = results[solver][..., 0], results[solver][..., 1:]
        shares = [np.mean(hits <= mark) for mark in marks]
        shares += [np.isfinite(hits[list(group)]).mean() for group in groups.values()]
        costs = [float(spent[groups["unimodal"]].mean())] if groups else []
        return solver, *(f"{share:.3f}" for share in shares), *costs

    header = [f"after {mark:,}" for mark in marks]
    if groups:
        header += [*groups, "evaluations, unimodal"]
    table(title, ["solver", *header], map(row, results))


def plot(title, options, results):
    from matplotlib.figure import Figure

    figure, marks = Figure((6, 3.4), layout="constrained"), np.geomspace(20, options.budget, 200)
    panel = figure.subplots()
    for solver, result in results.items():
        shares = [np.mean(result[..., 1:] <= mark) for mark in marks]
        panel.semilogx(marks, shares, label=solver, linewidth=3 if solver == "meabc_plus" else 1.3)
    panel.set(xlabel="evaluations", ylabel="share of targets reached", title=title, ylim=(0, None))
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(frameon=False)
    figure.savefig(options.plot, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--nist", metavar="FOLDER", help="which holds NIST's .dat files")
    parser.add_argument("--dim", type=int, default=5, help="for COCO's suites")
    parser.add_argument("--budget", type=int, help="evaluations for each run")
    parser.add_argument("--runs", type=int, default=5, help="instances, or else seeds")
    parser.add_argument("--first", type=int, default=11, help="instance or seed")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--plot", metavar="FILE")
    parser.add_argument("--keep", metavar="FOLDER", help="of results, which are not run again")
    options = parser.parse_args()
    if options.suite == "nist" and not options.nist:
        parser.error("the suite nist needs --nist FOLDER")
    _, names, budget = SUITES[options.suite]
    options.names, options.budget = options.problems or names, options.budget or budget

    print(machine())
    solvers = options.solvers or ENTERED.get(options.suite, UNCONSTRAINED)
    results = {solver: trials(options, solver) for solver in solvers}
    is_coco = options.suite.startswith("bbob")
    title = options.suite + f", {options.dim}-D" * is_coco
    details = f"{title}, {options.runs} runs of at most {options.budget:,} evaluations"
    if is_coco:
        by_budget(details, options, results)
    else:
        by_problem(details, options.names, results)
    if options.plot:
        plot(title, options, results)


if __name__ == "__main__":
    main()
