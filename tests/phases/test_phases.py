"""Each phase against a naive NumPy version, given the same draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen
from support import cube, rosenbrock

import jax_meabc as jm
from jax_meabc import draws, phases
from jax_meabc.phases.comparators import levy, scale_factor
from jax_meabc.pytree import replace

SN, DIM = 9, 5
PROBLEM = cube(rosenbrock, DIM)
TASK = jm.Task.of(PROBLEM)
ALL = jnp.arange(SN, dtype=jnp.int32)


class Naive:
    """The colony as plain arrays."""

    def __init__(self, colony):
        self.x, self.f = np.array(colony.sources.x), np.array(colony.sources.value)
        self.trials, self.nfev = np.array(colony.trials), int(colony.nfev)
        self.best = float(colony.best.value)

    def evaluate(self, x):
        x = np.clip(x, -2, 3)
        self.nfev, self.best = self.nfev + 1, min(self.best, rosen(x))
        return x, rosen(x)

    def put(self, i, x, f):
        self.x[i], self.f[i], self.trials[i] = x, f, 0

    def bees(self, origins, candidates):
        found = [self.evaluate(x) for x in candidates]
        for i in range(SN):
            tries = [pair for pair, origin in zip(found, origins, strict=True) if origin == i]
            self.trials[i] += len(tries)
            if tries and (winner := min(tries, key=lambda pair: pair[1]))[1] < self.f[i]:
                self.put(i, *winner)

    def guided(self, origins, drawn):
        for i, j, k, phi, w in zip(origins, *map(np.asarray, drawn), strict=True):
            v, best = self.x[i].copy(), self.x[self.f.argmin()]
            v[j] += phi * (v[j] - self.x[k, j]) + w * (best[j] - v[j])
            yield v

    def check(self, colony):
        np.testing.assert_allclose(colony.sources.x, self.x, rtol=1e-10)
        np.testing.assert_allclose(colony.sources.value, self.f, rtol=1e-10)
        np.testing.assert_array_equal(colony.trials, self.trials)
        assert (colony.nfev, colony.best.value) == (self.nfev, pytest.approx(self.best))


@pytest.fixture(params=range(5))
def setting(request):
    colony = jm.init(request.param, PROBLEM, jm.meabc(sources=SN))
    colony = replace(colony, trials=jnp.roll(ALL, request.param))
    return colony, draws.cycle_keys(colony.key, jnp.int32(7), 1)[0], Naive(colony)


@jax.jit
def apply(phase, colony, key):
    return phase(colony, key, TASK)


def test_employed(setting):
    colony, key, naive = setting
    drawn = phases.GuidedMove().decode(draws.words(key, 2, SN), ALL, (SN, DIM), float)
    assert (drawn.partner != ALL).all()
    naive.bees(range(SN), list(naive.guided(range(SN), drawn)))
    naive.check(apply(phases.Employed(), colony, key))


@pytest.mark.parametrize("by_rank", [False, True])
def test_onlooker(setting, by_rank):
    colony, key, naive = setting
    places = naive.f.argsort().argsort()
    fitness = 0.5 + (SN - 1 - places) / (SN - 1) if by_rank else 1 / (1 + naive.f)
    words = draws.words(key, 3, SN)
    origins = np.searchsorted(np.cumsum(fitness / fitness.sum()), draws.unit(words[0], float))
    drawn = phases.GuidedMove().decode(words[1:], jnp.int32(origins), (SN, DIM), float)
    naive.bees(origins, list(naive.guided(origins, drawn)))
    phase = phases.Onlooker(fitness=phases.RankFitness()) if by_rank else phases.Onlooker()
    naive.check(apply(phase, colony, key))


def test_fitness_of_negative_and_endless_values():
    fitness = phases.fitness.fitness_of(jnp.array([0.0, 3.0, -2.0, jnp.inf, -jnp.inf]))
    np.testing.assert_allclose(fitness[:3], [1, 0.25, 3])
    assert fitness[3] > 0
    assert jnp.isfinite(fitness.sum())


@pytest.mark.parametrize("limit", [SN - 1, 2])
def test_scout(setting, limit):
    colony, key, naive = setting
    if naive.trials.max() > limit:
        x = -2 + 5 * draws.uniform(key, (DIM,), float)
        naive.put(naive.trials.argmax(), *naive.evaluate(x))
    naive.check(apply(phases.Scout(limit), colony, key))


def test_shrinking_scout(setting):
    colony, key, naive = setting
    colony, i = replace(colony, budget=jnp.int32(4 * SN)), naive.trials.argmax()
    phi = jax.random.uniform(key, (DIM,), minval=-1)
    naive.put(i, *naive.evaluate(naive.x[i] * (1 + phi * (1 - 0.8 / 4))))
    naive.check(apply(phases.Scout(0, phases.ShrinkingFlight()), colony, key))


@pytest.mark.parametrize("shared", [False, True])
def test_golden_section(setting, shared):
    colony, key, naive = setting
    phase = phases.GoldenSection(shared_probes=shared)
    partners, moves = map(np.asarray, phase.draw(key, colony))
    (a, b), i, n = (-1.2, 1.2), naive.f.argmin(), 0
    assert (partners != i).all()
    while b - a > 0.01:
        best, steps = naive.x[i].copy(), (b - (b - a) * 0.618, a + (b - a) * 0.618)
        one, two = (
            naive.evaluate(best + moves[n, -p] * step * (best - naive.x[partners[n, -p]]))
            for p, step in enumerate(steps)
        )
        a, b, winner = (a, steps[1], one) if one[1] < two[1] else (steps[0], b, two)
        if winner[1] < naive.f[i]:
            naive.put(i, *winner)
        n += 1
    assert n == 12
    naive.check(apply(phase, colony, key))


def test_probes_move_six_coordinates_in_ten():
    colony = jm.init(0, cube(dim=500))
    moves = phases.GoldenSection().draw(jax.random.key(0), colony).moves
    assert moves.mean() == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("everywhere", [False, True])
def test_best_so_far_move(setting, everywhere):
    colony, key, naive = setting
    move = phases.BestSoFarMove(everywhere)
    words = np.array(draws.words(key, move.words(DIM), SN), np.int64)
    candidates = naive.x.copy()
    for i, j in enumerate(words[0] * DIM >> 32):
        phi, gap = words[1:, i] // 256 / 2**23 - 1, naive.x[i, j] - naive.x[naive.f.argmin(), j]
        moved = naive.x[i, j] + phi / (1 + naive.f.min()) * gap
        candidates[i, slice(None) if everywhere else slice(j, j + 1)] = moved
    np.testing.assert_allclose(move(colony, ALL, jnp.uint32(words)), candidates)


def test_modified_move(setting):
    colony, key, naive = setting
    words = draws.words(key, 9, SN)
    partner, phi = draws.partner(words[0], ALL, SN), 1.4 * draws.unit(words[1:6].T, float) - 0.7
    moves = draws.crossover(words[6:], 0.4, DIM, float)
    naive.bees(range(SN), naive.x + moves * phi * (naive.x - naive.x[partner]))
    naive.check(apply(phases.Employed(phases.ModifiedMove(0.4, 0.7)), colony, key))


def test_one_fifth_rule(setting):
    colony, key, naive = setting
    phase = phases.OneFifthRule((phases.Employed(phases.ModifiedMove()),), period=1)
    after = apply(phase, phase.prepare(colony, TASK), key)
    share = np.mean(after.sources.value < naive.f)
    assert after.memory["scale_factor"] == pytest.approx(0.85 if share < 0.2 else 1 / 0.85)


def test_pattern_search(setting):
    colony, key, naive = setting
    order = naive.f.argsort()
    steps, scale = 0.1 * (naive.x[order[:2]] - naive.x[order[0]]).mean(axis=0), 1.0
    base, leap = (naive.x[order[0]], naive.f[order[0]]), None
    for _ in range(4 * DIM):
        centre = base if leap is None else naive.evaluate(leap)
        for stride in scale * np.diag(steps):
            for sign in (1, -1):
                if (trial := naive.evaluate(centre[0] + sign * stride))[1] < centre[1]:
                    centre = trial
                    break
        if centre[1] < base[1]:
            base, leap = centre, 2 * centre[0] - base[0]
        else:
            scale, leap = scale / 2 if leap is None else scale, None
        if scale < 1e-3:
            break
    naive.put(order[SN // 2], *base)

    phase = phases.PatternSearch((phases.Employed(),), max_rounds=4)
    colony = colony.remember(pattern=phase.start(colony, jnp.int32(0)))
    while colony.memory["pattern"].rest == 0:
        colony = apply(phase, colony, key)
    naive.check(colony)


def test_levy_flight(setting):
    colony, key, naive = setting
    phase, i = phases.LevyFlight(scale=0.1), naive.f.argmin()
    for k, factor in zip(*phase.draw(key, colony), strict=True):
        if (trial := naive.evaluate(naive.x[i] + factor * (naive.x[i] - naive.x[k])))[1] < naive.f[
            i
        ]:
            naive.put(i, *trial)
    naive.check(apply(phase, colony, key))


def test_mantegnas_constant_is_the_published_one():
    assert levy.mantegna(1.0, -8.0, 1.5) == pytest.approx(0.6966 / 4, rel=1e-4)


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_opposition(setting, rate):
    colony, key, naive = setting
    if rate:
        pool = list(zip(naive.x, naive.f, naive.trials, strict=True))
        pool += [(*naive.evaluate(naive.x.min(0) + naive.x.max(0) - x), 0) for x in naive.x]
        kept = sorted(pool, key=lambda source: source[1])[:SN]
        naive.x, naive.f, naive.trials = map(np.array, zip(*kept, strict=True))
    naive.check(apply(phases.Opposition(rate), colony, key))


def naive_golden_scale(value, _):
    a, b = -1, 1
    for _ in range(4):
        low, high = b - (b - a) * 0.618, a + (b - a) * 0.618
        a, b, scale = (a, high, low) if value(low) < value(high) else (low, b, high)
    return scale


def naive_climbed_scale(value, scale):
    h, here = 0.5, value(scale)
    for _ in range(9):
        there, moved = min((value(other), other) for other in (scale - h, scale + h))
        h, here, scale = (h, there, moved) if there < here else (h / 2, here, scale)
    return scale


@pytest.mark.parametrize(
    ("rates", "search"),
    [
        ((0.0, 0.0), lambda _, scale: scale),
        ((1.0, 0.0), naive_golden_scale),
        ((0.0, 1.0), naive_climbed_scale),
    ],
)
def test_scale_factor_evolution(setting, rates, search):
    colony, key, naive = setting
    phase = scale_factor.ScaleFactorEvolution(0.5, *rates)
    colony, i = phase.prepare(colony, TASK), naive.f.argmin()
    anchor, direction, scale, _ = map(np.array, phase.draw(draws.split(key, 2)[0], colony))
    differences = (naive.x[:, None] - naive.x[None]).reshape(-1, DIM)
    for row in direction:
        assert row.any()
        assert ((differences == row) | (row == 0)).all(axis=1).any()
    scale[i] = search(lambda f: naive.evaluate(anchor[i] + f * direction[i])[1], scale[i])
    naive.bees(range(SN), anchor + scale[:, None] * direction)
    after = apply(phase, colony, key)
    naive.check(after)
    won = naive.f < colony.sources.value
    np.testing.assert_allclose(after.memory["scale"], np.where(won, scale, 0.5))


def test_graft(setting):
    colony, key, naive = setting
    i, phase = naive.f.argmin(), phases.Graft()
    donors, given = phase.draw(key, colony)
    assert ((given != np.roll(given, 1, axis=1)).sum(axis=1) <= 2).all()  # one run each
    grafts = [naive.evaluate(x) for x in np.where(given, naive.x[donors], naive.x[i])]
    if (winner := min(grafts, key=lambda pair: pair[1]))[1] < naive.f[i] * (1 - 1e-12):
        naive.put(i, *winner)
    naive.check(apply(phase, colony, key))


def test_fold_stays_in_the_box_and_unfold_inverts_it():
    rng = np.random.default_rng(0)
    folded = TASK.box.bound_transform(
        jnp.array(rng.uniform(-7, 8, (500, DIM)))
    )  # a width beyond the walls
    assert ((folded >= -2) & (folded <= 3)).all()
    for x in np.clip(rng.uniform(-2.5, 3.5, (20, DIM)), -2, 3):
        np.testing.assert_allclose(
            TASK.box.bound_transform(TASK.box.inverse_bound_transform(x)), x, atol=1e-12
        )
