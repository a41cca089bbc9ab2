"""Targets reached against evaluations, beside other optimisers.

Every point that a solver evaluates counts, those of finite differences too. A value with its exact
gradient counts once. On COCO's suites a run's score is the share of log-spaced targets, from 1e2
above the optimum down, that it reaches.

The suites smooth, clusters, rough and large give medians: the evaluations to the target, or else
the final error. There `--problems` takes any words of a problem's name, such as `rosenbrock` or
`50-gradient`, and the words `heldout` and `tuning`, for the held-out family and for the others.
The suites labels, orderings, mixed and learners take the same words, and give values at fixed
budgets.
The suite wide takes them too, and gives the rounds to a target where a round has many points.
The suite paper runs `meabc_plus` alone, on the problems of the MeABC paper.
"""

import argparse
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core

import paper
import reports
from common import machine
from families import FAMILIES
from solvers import SOLVERS
from suites import SUITES
from trials import family_trials, public_trials

UNCONSTRAINED = ["meabc_plus", "BIPOP-CMA-ES", "SciPy DE", "dual annealing"]
CONSTRAINED = [*UNCONSTRAINED[:3], "SLSQP"]
ENTERED = {
    "nist": [*UNCONSTRAINED, "least_squares"],
    "cec2006": CONSTRAINED,
    "bbob-constrained": CONSTRAINED,
    "bbob-mixint": [*UNCONSTRAINED, "CMAwM"],
}
PUBLIC_RUNS = 5


def compare_on_public_suite(options):
    _, names, budget = SUITES[options.suite]
    options.names = options.problems or names
    options.budget = options.budget or budget
    solvers = options.solvers or ENTERED.get(options.suite, UNCONSTRAINED)
    results = {solver: public_trials(options, solver) for solver in solvers}
    is_coco = options.suite.startswith("bbob")
    title = options.suite + f", {options.dim}-D" * is_coco
    details = f"{title}, {options.runs} runs of at most {options.budget:,} evaluations"
    if is_coco:
        reports.by_budget(details, options, results)
    else:
        reports.by_problem(details, options.names, results)
    if options.plot:
        reports.plot(title, options, results)


def compare_on_families(options):
    suite = FAMILIES[options.suite]
    entries = [
        entry._replace(budget=options.budget or entry.budget)
        for entry in suite.entries
        if not options.problems or any(map(entry.matches, options.problems))
    ]
    solvers = options.solvers or ["meabc_plus", *suite.peers]
    title = f"{options.suite}, seeds {options.first} to {options.instances[-1]}"
    suite.report(title, entries, solvers, family_trials(options, entries, solvers))


def check(parser, options):
    suite = FAMILIES.get(options.suite)
    if options.suite == "nist" and not options.nist:
        parser.error("the suite nist needs --nist FOLDER")
    solvers = suite.solvers if suite else SOLVERS
    if not set(options.solvers or ()) <= set(solvers):
        parser.error(f"the solvers for {options.suite} are: {'; '.join(solvers)}")
    if suite is None:
        return
    if options.plot:
        parser.error(f"the suite {options.suite} has no plot")
    for pattern in options.problems or ():
        if not any(entry.matches(pattern) for entry in suite.entries):
            names = " ".join(entry.name for entry in suite.entries)
            parser.error(f"{pattern} matches none of: {names}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=[*SUITES, *FAMILIES, "paper"])
    parser.add_argument("--nist", metavar="FOLDER", help="which holds NIST's .dat files")
    parser.add_argument("--dim", type=int, default=5, help="for COCO's suites")
    parser.add_argument("--budget", type=int, help="evaluations for each run")
    parser.add_argument("--runs", type=int, help="instances, or else seeds")
    parser.add_argument("--first", type=int, default=11, help="instance or seed")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--solvers", nargs="+")
    parser.add_argument("--plot", metavar="FILE")
    parser.add_argument("--keep", metavar="FOLDER", help="stores and reuses other solvers' results")
    options = parser.parse_args()
    check(parser, options)
    if options.suite in SUITES:
        compare, runs = compare_on_public_suite, PUBLIC_RUNS
    elif options.suite in FAMILIES:
        compare, runs = compare_on_families, FAMILIES[options.suite].runs
    else:
        compare, runs = paper.report, paper.RUNS
    options.runs = options.runs or runs
    options.instances = range(options.first, options.first + options.runs)

    print(machine())
    compare(options)


if __name__ == "__main__":
    main()
