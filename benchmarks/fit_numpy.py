"""What writing a function with NumPy costs, for `fits.py`. All is timed once it is compiled."""

import functools
import time

import jax.numpy as jnp
import numpy as np
from common import pairs, spread, table, timed
from fit_models import MODELS
from scipy.optimize import differential_evolution
from workloads import rosenbrock

import jax_meabc as jm


def translated_model():
    model = MODELS["wave"](2000, 0)

    def seconds(xp):
        curve = functools.partial(model.curve, xp)
        options = {"bounds": (model.lower, model.upper), "progress": False}
        return timed(lambda: jm.curve_fit(curve, model.x, model.data, **options))[0]

    seconds(np)
    seconds(jnp)
    return pairs(lambda: seconds(np), lambda: seconds(jnp), 5)[1]


def python_model():
    model = MODELS["wave"](3, 0)
    inside = []

    def curve(x, a, b, c, d):
        start = time.perf_counter()
        values = model.curve(np, x, a, b, c, d)
        inside.append(time.perf_counter() - start)
        return values

    def ratio():
        inside.clear()
        bounds = (model.lower, model.upper)
        seconds, _ = timed(lambda: jm.curve_fit(jm.host(curve), model.x, model.data, bounds=bounds))
        return seconds / sum(inside)

    return [ratio() for _ in range(6)][1:]


def translated_objective():
    f = functools.partial(rosenbrock, np)
    bounds = [(-5, 10)] * 10

    def rate(solve, f, **options):
        seconds, result = timed(lambda: solve(f, bounds, rng=0, **options))
        return int(result.nfev) / seconds

    ours = functools.partial(rate, jm.minimize, jm.from_numpy(f))
    ours()
    return pairs(ours, functools.partial(rate, differential_evolution, f, maxiter=100), 5)[1]


def report():
    measures = {
        "2,000 waves: the time with `np` ÷ that with `jnp`": translated_model,
        "the wave within `host`: the time ÷ that inside it": python_model,
        "`minimize(from_numpy(f))` ÷ SciPy's DE, in evaluations a second": translated_objective,
    }
    table("NumPy", ["measure", "ratio"], ((label, spread(fn())) for label, fn in measures.items()))
