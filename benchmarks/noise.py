"""Noisy functions, noisy constraints, and the standard error. Prints Markdown tables.

The functions are those of `wide.py`, rotated, with their minimum of 0 at a random place.
"""

import argparse
import functools
import itertools
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # there is a process for each core

import jax
import jax.numpy as jnp
import numpy as np
import wide
from common import machine, processes, table
from jax import lax

import jax_meabc as jm

BUDGET = 20_000
FLOOR = 1e-8  # a smaller error counts as this


def sphere(xp, z):
    return xp.sum(z**2, axis=-1)


def rosenbrock(xp, z):
    return xp.sum(100 * ((z[:-1] + 1) ** 2 - z[1:] - 1) ** 2 + z[:-1] ** 2)


def separable(xp, z):
    """Rastrigin's function, which `instances` does not rotate."""
    return wide.rastrigin(xp, z)


FUNCTIONS = (
    sphere,
    wide.ellipsoid,
    rosenbrock,
    wide.rastrigin,
    separable,
    wide.powers,
    wide.funnel,
)
HELD_OUT = (wide.powers, wide.funnel)
# The observed value is f exp(β N) + α N, for these (α, β). The two β are COCO's.
NOISES = {"additive": (1.0, 0.0), "moderate": (0.0, 0.01), "severe": (0.0, 1.0)}


def observe(x, args, key):
    """A sample. Unless it `is_shared`, its noise depends on x too, so that one key is no help."""
    number, centre, rotation, (alpha, beta), is_shared = args
    value = lax.switch(
        number, [functools.partial(f, jnp) for f in FUNCTIONS], (x - centre) @ rotation
    )
    bits = lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
    z = jax.random.normal(jax.random.fold_in(key, jnp.where(is_shared, 0, bits)))
    return value * jnp.exp(beta * z) + alpha * z


def instances(function, dim, seeds):
    cases = [wide.instance(function, dim, np.random.default_rng(seed)) for seed in seeds]
    return [(centre, np.eye(dim) if f is separable else rotation) for f, centre, rotation in cases]


def ours(function, dim, noise, seeds, is_shared=False):
    cases = [
        (FUNCTIONS.index(function), *case, np.array(NOISES[noise]), is_shared)
        for case in instances(function, dim, seeds)
    ]
    args = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    problem = jm.Problem(observe, jm.Real(-wide.REACH, wide.REACH, shape=dim), noisy=True)
    return np.asarray(jm.run_batch(seeds, problem, args=args, max_evals=BUDGET, workers=1).x)


def pycma(function, dim, noise, seeds):
    """UH-CMA-ES (Hansen et al. 2009) with restarts. Its answer is the best restart's mean.

    Each restart's mean is judged by 100 samples, which are not counted against it.
    """
    import cma

    alpha, beta = NOISES[noise]

    def solve(seed, centre, rotation):
        rng = np.random.default_rng([seed, 1])

        def sample(x):
            z = rng.normal()
            return function(np, (x - centre) @ rotation) * np.exp(beta * z) + alpha * z

        means = []
        left = BUDGET
        while left > 0:
            size = 2 ** (2 + len(means)) * (4 + int(3 * np.log(dim)))
            options = {"maxfevals": left, "popsize": size, "seed": seed, "verbose": -9}
            handler = cma.NoiseHandler(dim, maxevals=[1, 1, 30])
            x0 = rng.uniform(-4, 4, dim)
            _, solver = cma.fmin2(sample, x0, wide.SIGMA, options, noise_handler=handler)
            means.append(solver.result.xfavorite)
            left -= solver.countevals
        return min(means, key=lambda x: np.mean([sample(x) for _ in range(100)]))

    return [solve(s, *case) for s, case in zip(seeds, instances(function, dim, seeds), strict=True)]


SOLVERS = {
    "meabc_plus": ours,
    "with noise that one key cancels": functools.partial(ours, is_shared=True),
    "UH-CMA-ES": pycma,
}


def median_error(options, solver, dim, function, noise):
    seeds = list(range(options.first, options.first + options.runs))
    found = SOLVERS[solver](function, dim, noise, seeds)
    cases = zip(found, instances(function, dim, seeds), strict=True)
    errors = [function(np, (x - centre) @ rotation) for x, (centre, rotation) in cases]
    return max(float(np.median(errors)), FLOOR)


def functions(options):
    """The median true error after 20,000 evaluations, with additive / moderate / severe noise."""
    problems = list(itertools.product((5, 20), FUNCTIONS))
    jobs = [(s, *p, noise) for p in problems for s in options.solvers for noise in NOISES]
    found = processes().map(functools.partial(median_error, options), *zip(*jobs, strict=True))
    errors = np.reshape(list(found), (len(problems), len(options.solvers), len(NOISES)))
    labels = [f"{f.__name__}, {dim}-D{', held out' * (f in HELD_OUT)}" for dim, f in problems]
    rows = [*zip(labels, errors, strict=True), ("geometric mean", np.exp(np.log(errors).mean(0)))]
    cells = (
        (label, *(" / ".join(map("{:.2g}".format, cell)) for cell in row)) for label, row in rows
    )
    table(functions.__doc__, ["function", *options.solvers], cells)


def _sum(x):
    return x.sum()


def _failure_rate(x):
    return jax.nn.sigmoid(8 * (0.6 - x.sum()))


# Each has its variables in [0, 1], its objective and the least value of that, the means of its
# constraints, and a sample of them from those means and a key.
CONSTRAINED = {
    "a line, with normal noise": (
        *(2, _sum, 1.0, lambda x: 1 - x.sum(keepdims=True)),
        lambda g, key: g + 0.1 * jax.random.normal(key),
    ),
    "a line, with skewed noise": (
        *(2, _sum, 1.0, lambda x: 1 - x.sum(keepdims=True)),
        lambda g, key: g + 0.1 * (jax.random.exponential(key) - 1),
    ),
    "a failure rate of 5%": (
        *(2, _sum, 0.6 + np.log(19) / 8, lambda x: _failure_rate(x)[None] - 0.05),
        lambda g, key: (jax.random.uniform(key) < g + 0.05) - 0.05,
    ),
    "a ball in 8-D": (
        *(8, _sum, 4 - np.sqrt(2), lambda x: ((x - 0.5) ** 2).sum(keepdims=True) - 0.25),
        lambda g, key: g + 0.05 * jax.random.normal(key),
    ),
    "three limits in 5-D": (
        *(5, lambda x: (x**2).sum(), 0.75, lambda x: 0.5 - x[:3]),
        lambda g, key: g + 0.05 * jax.random.normal(key, (3,)),
    ),
}


def constrained_row(seeds, name, budget):
    dim, cost, least, means, sample = CONSTRAINED[name]

    def objective(x, key):
        return cost(x), sample(means(x), key)

    options = {"inequalities": jm.from_aux(lambda g: g), "has_aux": True, "noisy": True}
    problem = jm.Problem(objective, np.zeros(dim), 1.0, **options)
    result = jm.run_batch(seeds, problem, jm.meabc_plus(), max_evals=budget, workers=1)
    is_feasible = jax.vmap(means)(result.x).max(axis=1)[result.success] <= 0
    excess = np.median(jax.vmap(cost)(result.x) - least)
    num_infeasible = np.sum(result.status == jm.Status.INFEASIBLE)
    return (
        name,
        budget,
        len(is_feasible),
        int(is_feasible.sum()),
        int(num_infeasible),
        float(excess),
    )


def constraints(options):
    """Noisy constraints, in 200 runs. The excess is the median true value, less the least."""
    jobs = zip(*itertools.product(CONSTRAINED, (2000, BUDGET)), strict=True)
    seeds = range(1000 * options.first, 1000 * options.first + 200)
    rows = processes().map(functools.partial(constrained_row, seeds), *jobs)
    header = ["problem", "budget", "successes", "truly feasible", "INFEASIBLE", "excess"]
    table(constraints.__doc__, header, rows)


def coverage(options):
    """The share of 1,000 runs in which fun ± stderr covers the true mean. It should be 68%."""
    seeds = range(1000 * options.first, 1000 * options.first + 1000)
    budgets = (500, 2000, BUDGET)

    def row(noise, is_shared):
        alpha, beta = NOISES[noise]
        args = (0, np.ones(5), np.eye(5), np.array([alpha, beta]), is_shared)
        problem = jm.Problem(observe, jm.Real(-5, 5, shape=5), args=args, noisy=True)
        shares = []
        for budget in budgets:
            result = jm.run_batch(seeds, problem, max_evals=budget, keep_state=False)
            truth = sphere(np, result.x - 1) * np.exp(beta**2 / 2)
            is_covered = abs(result.fun - truth) <= result.stderr
            shares.append(f"{np.mean(is_covered[result.stderr != 0]):.0%}")  # 0 is at the optimum
        return noise + ", which one key cancels" * is_shared, *shares

    rows = itertools.starmap(row, itertools.product(("additive", "severe"), (False, True)))
    table(coverage.__doc__, ["noise on a 5-D sphere", *(f"after {b:,}" for b in budgets)], rows)


SECTIONS = {fn.__name__: fn for fn in (functions, constraints, coverage)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", default=list(SECTIONS), choices=SECTIONS)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--runs", type=int, default=15, help="for the section functions")
    parser.add_argument("--first", type=int, default=11, help="seed")
    options = parser.parse_args()
    print(machine())
    for name in options.sections:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
