"""The draws have the distributions that the method asks for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jax_meabc as jm
from jax_meabc import draws
from jax_meabc.backend import octets
from jax_meabc.evaluation.points import Points
from jax_meabc.searches.fit.restarts import draw_start
from jax_meabc.searches.random_bits import draw_bits

N = 60_000


@pytest.fixture(scope="module")
def words():
    key = draws.cycle_keys(jnp.array([1, 2], jnp.uint32), jnp.int32(3), 1)[0]
    return draws.words(key, 4, N)


def assert_even(*columns, cells):
    _, counts = np.unique(np.stack(columns), axis=1, return_counts=True)
    assert len(counts) == cells
    assert stats.chisquare(counts).pvalue > 1e-4


def test_an_index_and_the_partner_from_its_rest_are_independent(words):
    index, rest = draws.index(words[0], 7)
    partner = draws.partner(rest, jnp.int32(2), 5)
    assert set(partner.tolist()) == {0, 1, 3, 4}
    assert_even(index, partner, cells=7 * 4)


def test_partners_are_distinct_and_even(words):
    drawn = np.array(draws.partners(words[:3], jnp.full(N, 1, jnp.int32), 5))
    assert (np.diff(np.sort(np.vstack([drawn, np.ones(N)]), axis=0), axis=0) > 0).all()
    assert_even(*drawn, cells=4 * 3 * 2)


def test_two_units_are_independent_and_uniform(words):
    assert_even(*(np.floor(8 * half) for half in draws.two_units(words[0], float)), cells=64)


@pytest.mark.parametrize("rate", [0.0, 0.002, 0.4, 1.0])
def test_a_mask_has_its_exact_rate(words, rate):
    flags = draws.mask(words[1:].T, draws.unit(words[0], float), jnp.array(rate), 11)
    assert abs(flags.mean() - rate) <= 5 * np.sqrt(rate * (1 - rate) / flags.size)


def test_a_crossover_always_takes_one_coordinate(words):
    assert (draws.crossover(words[:3], jnp.array(0.0), 6, float).sum(axis=1) == 1).all()


def test_coarse_normals_are_close_to_normal(words):
    sample = np.ravel(draws.coarse_normals(octets(words.T, 16), float))
    assert stats.kstest(sample, "norm").statistic < 0.01
    assert sample.var() == pytest.approx(1, abs=0.02)


def test_neighbouring_words_and_streams_are_independent():
    roots = jnp.stack([jnp.zeros(300, jnp.uint32), jnp.arange(300, dtype=jnp.uint32)], axis=1)
    # The worst case: seeds that differ in one low bit, without JAX's generator in between.
    for seeds in (roots, roots[:, ::-1]):
        streams = np.array(jax.vmap(lambda pair: draws.expand(pair, (400,)))(seeds))
        for shift in range(0, 32, 4):
            nibbles = (streams >> shift) & 15
            assert_even(nibbles[:, ::2].ravel(), nibbles[:, 1::2].ravel(), cells=256)
            assert_even(nibbles[::2].ravel(), nibbles[1::2].ravel(), cells=256)


@pytest.mark.parametrize(("dtype", "bits"), [(np.float32, 24), (np.float64, 48)])
def test_uniform_samples_use_all_their_bits(dtype, bits):
    sample = np.array(draws.uniform(jax.random.key(5), (N,), dtype))
    assert sample.dtype == dtype
    assert stats.kstest(sample, "uniform").pvalue > 1e-4
    assert_even(sample * 2.0**bits % 16, cells=16)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_coordinates_of_a_uniform_point_are_independent(dtype):
    box = jm.Task.of(jm.Problem(None, np.zeros(30, dtype), 1)).box
    u = np.array(draw_bits(jax.random.key(0), 4000, 30).uniform(box))
    assert (np.diff(np.sort(u)) == 0).any(axis=1).mean() < 0.001
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.001
    for part in (u, 256 * u % 1):
        assert abs(np.corrcoef(part.T) - np.eye(30)).max() < 4.5 / np.sqrt(4000)


def test_neighbouring_seeds_begin_a_fit_at_unrelated_points():
    box = jm.Task.of(jm.Problem(None, np.zeros(4), 1)).box
    unknown = Points(box.lower, np.inf, None)

    def start(seed):
        root = jnp.array([0, seed]).astype(np.uint32)
        return draw_start(unknown, jnp.int32(2), root, jax.random.key(0), box)[0]

    x = np.array(jax.vmap(start)(np.arange(2000)))
    assert abs(np.corrcoef(x[1:].T, x[:-1].T) - np.eye(8)).max() < 4.5 / np.sqrt(2000)
