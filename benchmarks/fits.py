"""10,000 damped oscillations, fitted with no starting values, beside local solvers with restarts.

A fit is solved if its sum of squares is within 1e-4 of that which a descent from the truth finds.
Every contender has all the cores. The slow ones are timed on the first fits only.
"""

import concurrent.futures
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import CORES, machine, processes, table, timed
from scipy import optimize

import jax_meabc as jm

FITS = 10_000
TIMES = np.linspace(0, 4, 48)
LOWER, UPPER = np.array([0, 0, 0, -np.pi]), np.array([3, 1, 20, np.pi])


def wave(xp, t, height, decay, frequency, phase):
    return height * xp.exp(-decay * t) * xp.sin(frequency * t + phase)


def residuals(p, y):
    return wave(jnp, TIMES, *p) - y


def descend(y, start):
    try:
        with warnings.catch_warnings(action="ignore"):
            p, _ = optimize.curve_fit(functools.partial(wave, np), TIMES, y, start, maxfev=300)
    except RuntimeError:
        return np.inf
    return np.sum((wave(np, TIMES, *p) - y) ** 2)


def ours(data, max_evals):
    problem = jm.Problem(residuals, LOWER, UPPER, least_squares=True)
    return jm.run_batch(range(len(data)), problem, args=data, max_evals=max_evals).fun


def restarted(starts, y, seed):
    return min(
        descend(y, p) for p in np.random.default_rng(seed).uniform(LOWER, UPPER, (starts, 4))
    )


def evolved(popsize, y, seed):
    def squares(p):
        return np.sum((wave(np, TIMES, *p[..., None]) - y) ** 2, axis=-1)

    options = {"popsize": popsize, "rng": seed, "vectorized": True, "updating": "deferred"}
    return optimize.differential_evolution(squares, np.stack([LOWER, UPPER], 1), **options).fun


def in_a_loop(fit):
    def solve(data, effort):
        return list(
            processes().map(functools.partial(fit, effort), data, range(len(data)), chunksize=5)
        )

    return solve


@functools.partial(jax.jit, static_argnums=1)
def _levenberg_marquardt(data, starts):
    import optimistix

    def descent(start, y):
        solver = optimistix.LevenbergMarquardt(1e-5, 1e-5)
        p = optimistix.least_squares(residuals, solver, start, y, max_steps=30, throw=False).value
        return jnp.sum(residuals(p, y) ** 2)

    def fit(seed, y):
        points = jax.random.uniform(jax.random.key(seed), (starts, 4), minval=LOWER, maxval=UPPER)
        return jnp.nanmin(jax.vmap(descent, (0, None))(points, y))

    return jax.lax.map(lambda row: fit(*row), (jnp.arange(len(data)), data), batch_size=10)


def vmapped(data, starts):
    with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
        parts = pool.map(
            lambda part: np.asarray(_levenberg_marquardt(part, starts)), np.split(data, CORES)
        )
        return np.concatenate(list(parts))


# The way to solve, the fits on which it is timed, and what sets its effort.
CONTENDERS = {
    "`run_batch`": (ours, FITS, "evaluations", (500, 1000, 2000, 4000)),
    "Optimistix LM under `vmap`": (vmapped, 1000 * CORES, "starts", (4, 8, 16)),
    "`curve_fit`": (in_a_loop(restarted), 250 * CORES, "starts", (8, 16)),
    "SciPy DE": (in_a_loop(evolved), 100 * CORES, "members a variable", (15,)),
}


def main():
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0.1, 2, -3], [2, 0.5, 18, 3], (FITS, 4))
    data = wave(np, TIMES, *truth.T[..., None]) + rng.normal(0, 0.05, (FITS, len(TIMES)))
    goals = np.array(list(processes().map(descend, data, truth, chunksize=100))) * (1 + 1e-4)

    def rows():
        for name, (solve, count, unit, efforts) in CONTENDERS.items():
            compiling = 0
            for effort in efforts:
                first, _ = timed(solve, data[:count], effort)
                seconds, squares = timed(solve, data[:count], effort)
                # Our program serves every effort, and would be compiled for any one of them.
                compiling = compiling if solve is ours and compiling else max(first - seconds, 0)
                share, whole = np.mean(np.asarray(squares) <= goals[:count]), seconds * FITS / count
                rates = (share * FITS / (whole + extra) for extra in (0, compiling))
                yield name, f"{effort} {unit}", count, f"{share:.1%}", *rates

    print(machine())
    header = ["contender", "effort", "fits timed", "solved", "solved a second", "with compilation"]
    table(f"{FITS:,} fits", header, rows())


if __name__ == "__main__":
    main()
