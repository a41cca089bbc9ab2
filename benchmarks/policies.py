"""Policies evolved under random episodes, beside evosax. Prints Markdown tables.

Every solver gets the same number of episodes, and a policy's score is its mean return on 2,000
fresh ones. evosax starts from zero weights, shares one key in each generation, and reports its
mean. Its settings are tuned for each task, on seeds of their own: `--tune` does that.
"""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import machine, processes, table
from control import TASKS
from jax import lax

import jax_meabc as jm

jax.config.update("jax_enable_x64", False)

BUDGET = 40_000
REACH = 3.0  # of our box
TUNING_SEEDS = (1, 2)

# The population, the first standard deviation, and Adam's first rate, which decays as a cosine.
LADDERS = ((8, 16, 32, 64, 128, 256), (0.01, 0.03, 0.1, 0.3, 1.0), (0.003, 0.01, 0.03, 0.1, 0.3))
PEERS = ("Sep_CMA_ES", "Open_ES", "PGPE")
BEST = {
    ("cart-pole", "Sep_CMA_ES"): (32, 0.3, None),
    ("cart-pole", "Open_ES"): (32, 0.3, 0.1),
    ("cart-pole", "PGPE"): (32, 0.3, 0.1),
    ("arm", "Sep_CMA_ES"): (64, 0.3, None),
    ("arm", "Open_ES"): (16, 0.1, 0.03),
    ("arm", "PGPE"): (64, 0.3, 0.1),
    ("drone", "Sep_CMA_ES"): (64, 0.3, None),
    ("drone", "Open_ES"): (32, 0.3, 0.1),
    ("drone", "PGPE"): (32, 0.3, 0.1),
}
OURS = {
    "meabc_plus": {},
    "from x0 = 0": {"has_start": True},
    "with fresh keys": {"common_keys": False},
}


@functools.partial(jax.jit, static_argnums=0)
def score(name, weights):
    keys = jax.random.split(jax.random.key(2**30), 2000)
    return jax.vmap(TASKS[name].episode, (None, 0))(weights, keys).mean()


def ours(name, seed, has_start=False, **options):
    task = TASKS[name]
    variables = jm.Real(-REACH, REACH, shape=task.num_weights)
    problem = jm.Problem(task.episode, variables, noisy=True, maximize=True)
    x0 = np.zeros(task.num_weights) if has_start else None
    result = jm.run(seed, problem, jm.meabc_plus(**options), max_evals=BUDGET, x0=x0)
    return float(score(name, result.x))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def evosax(name, kind, population, std, rate, seed):
    from evosax import algorithms

    task = TASKS[name]
    zeros = jnp.zeros(task.num_weights)
    generations = BUDGET // population
    options = {}
    if kind != "Sep_CMA_ES":
        options["optimizer"] = optax.adam(optax.cosine_decay_schedule(rate, generations))
    if kind == "Open_ES":
        options["std_schedule"] = lambda _: std
    search = getattr(algorithms, kind)(population_size=population, solution=zeros, **options)
    settings = search.default_params
    if kind != "Open_ES":
        settings = settings.replace(std_init=std)

    def generation(state, key):
        ask_key, episode_key, tell_key = jax.random.split(key, 3)
        x, state = search.ask(ask_key, state, settings)
        returns = jax.vmap(task.episode, (0, None))(x, episode_key)
        return search.tell(tell_key, x, -returns, state, settings)[0], None

    key = jax.random.key(seed)
    state = search.init(key, zeros, settings)
    state, _ = lax.scan(generation, state, jax.random.split(key, generations))
    return score(name, state.mean)


def neighbours(settings):
    """The settings that differ in one place, by one rung of its ladder."""
    for i, (value, ladder) in enumerate(zip(settings, LADDERS, strict=True)):
        for rung, other in enumerate(ladder):
            if value is not None and abs(rung - ladder.index(value)) == 1:
                yield (*settings[:i], other, *settings[i + 1 :])


def best_settings(name, kind):
    """Climb from those in `BEST` until no neighbour scores more."""

    @functools.cache
    def mean_score(settings):
        return np.nan_to_num(np.mean([evosax(name, kind, *settings, s) for s in TUNING_SEEDS]))

    best = BEST[name, kind]
    while (found := max([best, *neighbours(best)], key=mean_score)) != best:
        best = found
    return name, kind, best, float(mean_score(best))


def summary(seeds, name, solver):
    if solver in OURS:
        scores = [ours(name, seed, **OURS[solver]) for seed in seeds]
    else:
        scores = [float(evosax(name, solver, *BEST[name, solver], seed)) for seed in seeds]
    return f"{np.mean(scores):.1f} ± {np.std(scores, ddof=1) / np.sqrt(len(scores)):.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=TASKS)
    parser.add_argument("--solvers", nargs="+", default=[*OURS, *PEERS], choices=[*OURS, *PEERS])
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--tune", action="store_true", help="search evosax's settings")
    options = parser.parse_args()
    print(machine())
    if options.tune:
        cases = zip(*itertools.product(options.tasks, PEERS), strict=True)
        rows = processes().map(best_settings, *cases)
        table("The best settings", ["task", "solver", "settings", "score"], rows)
        return
    run = functools.partial(summary, range(11, 11 + options.runs))
    cases = zip(*itertools.product(options.tasks, options.solvers), strict=True)
    cells = processes().map(run, *cases)
    rows = (
        (name, TASKS[name].num_weights, *itertools.islice(cells, len(options.solvers)))
        for name in options.tasks
    )
    title = f"The mean score after {BUDGET:,} episodes, and its standard error"
    table(title, ["task", "weights", *options.solvers], rows)


if __name__ == "__main__":
    main()
