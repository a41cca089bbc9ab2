"""The scheduler against the closed forms of stride scheduling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_meabc.searches.scheduler import NOBODY, Accounts

NO, YES = jnp.bool_(False), jnp.bool_(True)


@jax.jit
def turns(accounts, shares, evals, improves):
    """Who has each of 4,000 turns, if member i spends evals[i] and always or never improves."""

    def take_turn(accounts, _):
        turn = accounts.turn
        accounts = accounts.record(turn, improves[turn], NO, NO)
        bonuses = accounts.bonuses(holder_bonus=3.0, credit_bonus=5.0)
        return accounts.charge(accounts.is_member(turn), evals[turn], shares * bonuses), turn

    return jax.lax.scan(take_turn, accounts, length=4000)[1]


@pytest.mark.parametrize("seed", range(5))
def test_no_member_is_ever_more_than_one_stride_from_its_share(seed):
    rng = np.random.default_rng(seed)
    shares = rng.uniform(0.5, 8, 3)
    evals = rng.integers(1, 80, 3)
    order = turns(Accounts.init(jnp.array(shares), [0, 0, 0], 0), shares, evals, np.zeros(3, bool))
    times = np.cumsum(np.eye(3)[order], axis=0) * evals / shares
    assert np.ptp(times, axis=1).max() <= (evals / shares).max() + 1e-9


def test_warm_ups_are_spent_before_the_shares_apply():
    shares = jnp.array([1.0, 4.0, 2.0])
    order = turns(Accounts.init(shares, [80, 0, 40], 0), shares, np.full(3, 8), np.zeros(3, bool))
    assert np.bincount(order[:15], minlength=3).tolist() == [10, 0, 5]


def test_a_member_that_always_improves_gets_both_bonuses():
    shares = jnp.ones(3)
    order = turns(Accounts.init(shares, [0, 0, 0], 0), shares, np.full(3, 8), np.arange(3) == 1)
    np.testing.assert_allclose(np.bincount(order[-1700:]), [100, 1500, 100], atol=2)


def test_the_success_rate_is_one_over_the_turns_since_the_last_success():
    accounts = Accounts.init(jnp.ones(2), [0, 0], 0)
    rates = []
    for has_succeeded in [NO, YES, NO, NO, NO, YES, NO]:
        accounts = accounts.record(jnp.int32(1), has_succeeded, NO, NO)
        rates.append(accounts.success_rate[1])
    np.testing.assert_allclose(rates, [0, 1, 1 / 2, 1 / 3, 1 / 4, 1, 1 / 2])
    assert accounts.success_rate[0] == 0


def test_an_exhausted_member_keeps_its_bonus_only_while_it_succeeds():
    accounts = Accounts.init(jnp.ones(1), [0], 0).record(jnp.int32(0), YES, NO, is_exhausted=YES)
    assert accounts.success_rate[0] == 1
    assert accounts.record(jnp.int32(0), NO, NO, is_exhausted=YES).success_rate[0] == 0


def test_polishing_gives_no_ownership():
    accounts = Accounts.init(jnp.ones(2), [0, 0], 0)
    assert accounts.record(jnp.int32(1), YES, YES, NO).best_owner == NOBODY
    assert accounts.record(jnp.int32(1), YES, NO, NO).best_owner == 1
