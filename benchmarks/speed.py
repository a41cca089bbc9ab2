"""Speed and memory beside other optimisers. Prints Markdown tables.

The machine's speed drifts, so trust ratios within one run, not figures from different runs.
"""

import argparse
import functools
import itertools
import json
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
from common import CORES, machine, table, text, timed
from contenders import CONTENDERS
from workloads import FORMULAS, workload

import jax_meabc as jm

PAIRS = 9
OURS = ("run_batch", "jit(vmap(run))", "meabc_plus")
LOOPS = ("pygmo", "SciPy DE", "NiaPy ABC")  # one run at a time, in a process for each core
TARGET_PROBLEMS = ("f1", "f7", "f9", "f11", "f12", "f16", "rosenbrock", "rastrigin")


@functools.lru_cache(maxsize=len(CONTENDERS))
def solver(contender, name, dim):
    return CONTENDERS[contender](name, dim)


def rate(solve, seeds, budget):
    """Millions of evaluations per second."""
    seconds, (evaluations, _) = timed(solve, seeds, budget)
    return float(np.sum(evaluations)) / seconds / 1e6


def budget_for(solve, seeds, seconds, least=100):
    """A budget that takes about `seconds`. Finding it also compiles."""
    solve(seeds, least)
    budget = least
    while (taken := timed(solve, seeds, budget)[0]) < seconds / 5 and budget < 200_000:
        budget *= 4
    return int(np.clip(budget * seconds / taken, least, 200_000))


def headline(options):
    """Each contender in turn with one pygmo process, on 30-D Rosenbrock with 256 seeds."""
    reference = solver("pygmo, 1 process", "rosenbrock", 30)

    def row(contender):
        solve = solver(contender, "rosenbrock", 30)
        seeds = 16 if contender in (*LOOPS, "pygmo, 1 process") else 256  # their runs are apart
        budget = budget_for(solve, seeds, 0.6)
        pairs = np.array(
            [(rate(solve, seeds, budget), rate(reference, 6, 200_000)) for _ in range(PAIRS)]
        )
        ratios = pairs[:, 0] / pairs[:, 1]
        return (
            contender,
            np.median(pairs[:, 0]),
            np.median(ratios),
            f"{ratios.min():.2g} to {ratios.max():.2g}",
        )

    header = ["contender", "million evaluations/s", "× one pygmo process", "range"]
    rows = table(headline.__doc__, header, map(row, options.contenders))
    if options.chart:
        chart(rows, options.chart)


def chart(rows, path):
    from matplotlib.figure import Figure

    names, _, ratios, _ = zip(*sorted(rows, key=lambda row: row[2]), strict=True)
    figure = Figure((7.5, 3.8), layout="constrained")
    panel = figure.subplots()
    bars = panel.barh(names, ratios, color=["#e08a00" if n in OURS else "#8795a8" for n in names])
    panel.bar_label(bars, fmt="{:.2g}×", padding=3)
    panel.spines[["top", "right"]].set_visible(False)
    panel.set(xlabel="evaluations per second, relative to one pygmo process")
    panel.set_title(f"30-D Rosenbrock, float64, 256 seeds, {CORES} CPU cores")
    figure.savefig(path, dpi=110)


def grid(options):
    """Millions of evaluations per second. A dash: too slow to time at that size."""

    def rates(contender, name, dim):
        solve, known = solver(contender, name, dim), np.inf
        for seeds in options.seeds:
            if seeds * 300 / (known * 1e6) > options.patience / 3:
                yield None
                continue
            known = rate(solve, seeds, budget_for(solve, seeds, 0.12, least=300))
            yield known

    def rows():
        for name, dim in itertools.product(FORMULAS, options.dims):
            columns = [list(rates(contender, name, dim)) for contender in contenders]
            yield from ((name, dim, *row) for row in zip(options.seeds, *columns, strict=True))

    contenders = [each for each in options.contenders if each not in OURS[1:]]
    table(grid.__doc__, ["objective", "variables", "seeds", *contenders], rows())


def target(options):
    """Seconds to solve 100 seeds, after compilation (and with it); success rate if under 100%."""
    left_out = ("jit(vmap(run))", "pygmo, 1 process", "objective alone")
    contenders = [contender for contender in options.contenders if contender not in left_out]

    def cell(contender, name):
        """A peer gets fewer seeds if it is slow (*), and a smaller budget if very slow (>)."""
        solve, ours = solver(contender, name, None), contender in OURS
        seeds = 100 if ours or contender == "evosax PSO" else CORES if contender in LOOPS else 10
        compiling = timed(solve, seeds, 100)[0] - timed(solve, seeds, 100)[0]
        pace = rate(solve, seeds, 1000) * 1e6 / seeds
        budget = 200_000 if ours else int(min(200_000, options.patience * pace))
        seconds, (_, best) = timed(solve, seeds, budget)
        seconds, success = seconds * 100 / seeds, np.mean(best <= workload(name).target)
        if budget < 200_000 and success < 1:
            return f">{text(seconds)}"
        shortfall = f", {success:.0%}" if success < 1 else ""
        whole = text(seconds + max(compiling, 0))
        return f"{text(seconds)}{'*' * (seeds < 100)} ({whole}){shortfall}"

    rows = ((name, *(cell(each, name) for each in contenders)) for name in options.problems)
    table(target.__doc__, ["problem", *contenders], rows)


def fresh(*call):
    """Seconds and peak MB for one call in a new process."""
    done = subprocess.run(
        [sys.executable, __file__, "--once", json.dumps(call)], capture_output=True, check=True
    )
    return json.loads(done.stdout)


def once(contender, dim, seeds, budget):
    problem = workload("rosenbrock", dim).problem  # starts JAX's backend, for every contender
    if contender == "run":
        seconds, _ = timed(lambda: jm.run(0, problem, max_evals=budget))
    else:
        seconds, _ = timed(solver(contender, "rosenbrock", dim), seeds, budget)
    print(json.dumps([seconds, peak_megabytes()]))


def peak_megabytes():
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # On Linux, getrusage would report the parent's peak.
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def first_call(options):
    """The first call in a new process, compilation included: 30-D Rosenbrock, 1,000 evaluations."""
    contenders = [
        "run",
        *(c for c in options.contenders if c.startswith(("meabc", "evosax", "mutax"))),
    ]
    trials = np.median([[fresh(c, 30, 1, 1000) for c in contenders] for _ in range(3)], axis=0)
    table(
        first_call.__doc__,
        ["contender", "seconds", "peak MB"],
        zip(contenders, *trials.T, strict=True),
    )


def scaling(options):
    """Ten times the work of 10-D Rosenbrock with 100 seeds of 20,000 evaluations."""

    def seconds(dim=10, seeds=100, budget=20_000):
        return timed(solver("run_batch", "rosenbrock", dim), seeds, budget)[0]

    def row(change):
        ratios = [seconds(**change) / seconds() for _ in range(PAIRS)]
        sizes = {"dim": 10, "seeds": 100, "budget": 20_000} | change
        return str(change or "none"), np.median(ratios), fresh("run_batch", *sizes.values())[1]

    changes = [{}, {"seeds": 1000}, {"budget": 200_000}, {"dim": 100}]
    table(scaling.__doc__, ["change", "× time", "peak MB"], map(row, changes))
    large = [(30, 1000, 200_000), (10, 100_000, 2000)]
    rows = ((*sizes, *fresh("run_batch", *sizes)) for sizes in large)
    table(
        "Large batches, compilation included",
        ["variables", "seeds", "max_evals", "seconds", "peak MB"],
        rows,
    )

    def on(workers):
        problem = workload("rosenbrock", 30).problem
        return timed(
            lambda: jm.run_batch(np.arange(256), problem, max_evals=20_000, workers=workers)
        )[0]

    rows = ((n, np.median([on(1) / on(n) for _ in range(PAIRS)])) for n in range(2, CORES + 1))
    table("Cores", ["workers", "× one worker's speed"], rows)


SECTIONS = {fn.__name__: fn for fn in (headline, grid, target, first_call, scaling)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", default=list(SECTIONS), choices=SECTIONS)
    parser.add_argument("--contenders", nargs="+", default=list(CONTENDERS), choices=CONTENDERS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 16, 256, 4096])
    parser.add_argument("--dims", nargs="+", type=int, default=[10, 30, 300])
    parser.add_argument("--problems", nargs="+", default=TARGET_PROBLEMS)
    parser.add_argument("--patience", type=float, default=1.0, help="seconds for a slow peer")
    parser.add_argument("--chart", metavar="FILE", help="draw the headline")
    parser.add_argument("--fast-cpu-loops", action="store_true", help="for every JAX contender")
    parser.add_argument("--once", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.fast_cpu_loops:
        jm.enable_fast_cpu_loops()
    if options.once:
        once(*options.once)
        return
    print(machine())
    for name in options.sections:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
