"""Each solver of a `DiscreteCase` as `solve(case, budget, rng)`, which yields each point's value.

An infeasible point yields infinity. No solver ends by itself.
"""

import functools
import itertools

import jax
import numpy as np

import jax_meabc as jm


@functools.cache
def _compiled(function, inequalities):
    def evaluate(x, args):
        excess = 0.0 if inequalities is None else inequalities(x, args)
        return jax.numpy.stack([jax.numpy.maximum(excess, 0), function(x, args)])

    return jax.jit(evaluate)


def _scorer(case):
    """A function from a point to its (violation, value), which order as the feasibility rules."""
    evaluate = _compiled(case.function, case.inequalities)
    args = jax.device_put(case.args)
    return lambda x: tuple(np.asarray(evaluate(x, args)).tolist())


def _value(score):
    violation, value = score
    return np.inf if violation > 0 else value


def ours(case, budget, rng):
    """The run is compiled, and gives its best value after each evaluation, a round late at most."""
    problem = jm.Problem(
        case.function, case.variables, args=case.args, inequalities=case.inequalities
    )
    algorithm = jm.meabc_plus(autodiff=False)
    result = jm.run(int(rng.integers(2**31)), problem, algorithm, max_evals=budget, history=budget)
    first_round = len(result.state.memory["pending"].x)  # which the history dates back to 0
    yield from [np.inf] * first_round
    yield from np.asarray(result.history)[first_round:]


def one_plus_one(patience, case, budget, rng):
    """The (1+1) EA. Each of n variables changes with probability 1 / n, and at least one does.

    It restarts after `patience` times as many failures as there are single changes.
    """
    score = _scorer(case)
    (size,) = case.variables.shape
    labels = case.variables.n if isinstance(case.variables, jm.Choice) else 2
    while True:
        x = rng.integers(labels, size=size)
        best = score(x)
        yield _value(best)
        failures = 0
        while failures < patience * size * (labels - 1):
            while not (changes := rng.random(size) < 1 / size).any():
                pass
            child = (x + changes * rng.integers(1, labels, size)) % labels
            found = score(child)
            yield _value(found)
            failures = 0 if found < best else failures + 1
            if found <= best:
                x, best = child, found


def _reversed(order, i, j):
    return np.concatenate([order[:i], order[i : j + 1][::-1], order[j + 1 :]])


def _inserted(order, i, j):
    return np.insert(np.delete(order, i), j, order[i])


def _swapped(order, i, j):
    swapped = order.copy()
    swapped[[i, j]] = order[[j, i]]
    return swapped


def local_search(move, case, budget, rng):
    """It cycles through all moves in a random order, takes any that is no worse, and restarts
    after a whole cycle without a gain.
    """
    score = _scorer(case)
    size = case.variables.n
    if move is _inserted:
        pairs = [(i, j) for i, j in itertools.permutations(range(size), 2) if j != i - 1]
    else:
        pairs = list(itertools.combinations(range(size), 2))
    while True:
        x = rng.permutation(size)
        best = score(x)
        yield _value(best)
        failures = 0
        for i, j in itertools.cycle(rng.permutation(pairs)):
            child = move(x, i, j)
            found = score(child)
            yield _value(found)
            failures = 0 if found < best else failures + 1
            if found <= best:
                x, best = child, found
            if failures == len(pairs):
                break


def by_optuna(sampler, case, budget, rng, **options):
    """One of Optuna's samplers, by its name."""
    import optuna
    from optuna import distributions

    def distribution(variable):
        if isinstance(variable, jm.Choice):
            return distributions.CategoricalDistribution(range(variable.n))
        is_integer = isinstance(variable, jm.Integer)
        kind = distributions.IntDistribution if is_integer else distributions.FloatDistribution
        return kind(variable.low, variable.high, log=variable.log)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = getattr(optuna.samplers, sampler)(seed=int(rng.integers(2**31)), **options)
    study = optuna.create_study(sampler=sampler)
    score = _scorer(case)
    variables = case.variables.items()
    names = {key: [f"{key}{i}" for i in np.ndindex(each.shape)] for key, each in variables}
    ranges = {name: distribution(each) for key, each in variables for name in names[key]}
    while True:
        trial = study.ask(ranges)
        params = trial.params
        x = {
            key: np.reshape([params[n] for n in names[key]], each.shape) for key, each in variables
        }
        value = _value(score(x))
        study.tell(trial, value)
        yield value


DISCRETE_SOLVERS = {
    "meabc_plus": ours,
    "(1+1) EA, early restarts": functools.partial(one_plus_one, 5),
    "(1+1) EA, late restarts": functools.partial(one_plus_one, 30),
    "2-opt": functools.partial(local_search, _reversed),
    "insertion search": functools.partial(local_search, _inserted),
    "swap search": functools.partial(local_search, _swapped),
    "TPE": functools.partial(by_optuna, "TPESampler", multivariate=True),
    "random search": functools.partial(by_optuna, "RandomSampler"),
}
