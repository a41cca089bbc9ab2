"""Period searches for `fits.py`: one curve at a time, beside astropy's `LombScargle`."""

import functools

import jax.numpy as jnp
import numpy as np
from common import pairs, spread, table, timed
from fit_models import NIGHTS, sinusoid

import jax_meabc as jm

CURVES = 100
BAND = (1, 4.4)  # cycles a day, which is 10,000 resolution cells
STAR_BAND = (1, 4.5)


def ours(t, y):
    model = functools.partial(sinusoid, jnp)
    return jm.curve_fit(model, t, y, bounds={"frequency": BAND}).params["frequency"]


def lomb_scargle(t, y):
    """At its defaults: five points for each cell, and the fast method."""
    from astropy.timeseries import LombScargle

    low, high = BAND
    frequency, power = LombScargle(t, y).autopower(minimum_frequency=low, maximum_frequency=high)
    return frequency[power.argmax()]


def _row(label, t, noise):
    rng = np.random.default_rng(0)
    truths = rng.uniform(1.1, 4.3, CURVES)
    curves = rng.normal(np.sin(2 * np.pi * (truths[:, None] * t + rng.random((CURVES, 1)))), noise)
    right = [
        np.sum(abs(np.array([solve(t, y) for y in curves]) - truths) < 1 / np.ptp(t))
        for solve in (ours, lomb_scargle)
    ]

    def milliseconds(solve):
        return 100 * timed(lambda: [solve(t, y) for y in curves[:10]])[0]

    median, ratios = pairs(lambda: milliseconds(ours), lambda: milliseconds(lomb_scargle), 5)
    return label, noise, *right, median, spread(ratios)


def simulated():
    cases = [("from 0", NIGHTS - NIGHTS[0], noise) for noise in (0.3, 1.0)]
    header = ["times", "noise", "right: ours", "astropy", "our ms", "÷ astropy's"]
    rows = (_row(*case) for case in [*cases, ("from 51,000", NIGHTS, 1.0)])
    table(f"{CURVES} sinusoids of amplitude 1, at {len(NIGHTS)} times", header, rows)


def three_harmonics(t, frequency, mean, a1, b1, a2, b2, a3, b3):
    angle = 2 * np.pi * frequency * t
    terms = enumerate([(a1, b1), (a2, b2), (a3, b3)], 1)
    return mean + sum(a * jnp.sin(k * angle) + b * jnp.cos(k * angle) for k, (a, b) in terms)


def stars(path):
    """The columns are star, period, time, mag and error. Each star has as many rows."""
    import pandas as pd

    rows = pd.read_csv(path, comment="#")
    period, t, y, sigma = (
        rows[name].to_numpy().reshape(rows.star.nunique(), -1)
        for name in ("period", "time", "mag", "error")
    )
    options = {"sigma": sigma, "bounds": {"frequency": STAR_BAND}, "progress": False}
    solve = functools.partial(jm.curve_fit, three_harmonics, t, y, **options)
    solve(effort=0)
    seconds, fit = timed(solve)
    is_right = abs(fit.params["frequency"] - 1 / period[:, 0]) < 1 / np.ptp(t, axis=1)
    header = ["stars", "with the published period", "evaluations", "fits a second"]
    table("Light curves", header, [(len(t), is_right.sum(), fit.nfev.mean(), len(t) / seconds)])
