"""Each contender behind one call: `make(name, dim)` gives `solve(seeds, budget)`.

`solve` returns each run's evaluations and best value. A run stops at the workload's target, if
the library can. Budgets are arguments, never constants, so one compilation serves them all.
"""

import concurrent.futures
import functools
import importlib.util
import math

import jax
import jax.numpy as jnp
import numpy as np
from common import CORES, processes, timed
from jax import lax
from workloads import workload

import jax_meabc as jm
from jax_meabc import backend

POPULATION = 50
POINTS_AT_ONCE = 24  # for the objective alone: about a phase of bees, in whole vectors
GROUPS = (1, 4, 16)  # seeds under one `vmap`


def _keys(seeds):
    return jax.random.split(jax.random.key(0), seeds)


def batch(recipe, name, dim):
    def solve(seeds, budget):
        problem = workload(name, dim).problem
        result = jm.run_batch(_keys(seeds), problem, recipe(), max_evals=budget, keep_state=False)
        return result.nfev, result.fun

    return solve


def _mapped(one, group=None, options=None):
    """`jit(vmap(one))`. A CPU's cores take the seeds in equal shares, or `group` at a time."""
    compiled = jax.jit(jax.vmap(one, (0, None)), compiler_options=options)
    on_cpu = jax.default_backend() == "cpu"

    def solve(seeds, budget):
        share = seeds // math.gcd(seeds, CORES)
        size = math.gcd(share, group or share) if on_cpu else seeds
        keys = np.asarray(jax.random.key_data(_keys(seeds))).reshape(-1, size, 2)
        with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
            shares = pool.map(lambda share: jax.device_get(compiled(share, budget)), keys)
            return tuple(map(np.concatenate, zip(*shares, strict=True)))

    return solve


def _quickest(solvers):
    def seconds(solve):
        return min(timed(solve, max(GROUPS) * CORES, 10_000)[0] for _ in range(3))

    return min(solvers, key=seconds)


def _in_best_groups(one):
    """`_mapped` with the quickest group, which depends on the machine's caches."""
    if jax.default_backend() != "cpu":
        return _mapped(one)
    return _quickest(_mapped(one, group) for group in GROUPS)


def plain_vmap(name, dim):
    def one(key, budget):
        result = jm.run(key, workload(name, dim).problem, max_evals=budget)
        return result.nfev, result.fun

    return _mapped(one)


class _UnrolledSums:
    """`jax.numpy`, but that a sum is written out term by term."""

    def __getattr__(self, name):
        return getattr(jnp, name)

    def sum(self, terms, axis):
        return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))


def objective_alone(name, dim):
    """The objective with no search around it, in one kernel and in the quickest of its forms."""
    work = workload(name, dim)
    shape = (POINTS_AT_ONCE, work.problem.dim)

    def in_form(xp, by_column):
        def evaluate(turn, carry):
            x, values = carry
            # One number changes, or XLA would evaluate the points only once.
            x = lax.optimization_barrier(x.at[0, 0].set(1e-9 * turn))
            return x, jnp.fmin(values, work.formula(xp, x.T if by_column else x))

        def one(key, budget):
            x = jax.random.uniform(key, shape[::-1] if by_column else shape)
            turns = budget // POINTS_AT_ONCE
            _, values = lax.fori_loop(0, turns, evaluate, (x, jnp.full(POINTS_AT_ONCE, jnp.inf)))
            return turns * POINTS_AT_ONCE, values.min()

        if jax.default_backend() != "cpu":
            return _mapped(one)
        in_turn = jax.custom_batching.sequential_vmap(backend.as_one_kernel(one))
        return _mapped(in_turn, options=backend.one_kernel_options())

    return _quickest([in_form(jnp, False), in_form(jnp, True), in_form(_UnrolledSums(), True)])


def evosax_parts(kind, problem):
    """`start(key)` and `advance(carry)`. A carry is the key, state, evaluations and best value."""
    from evosax import algorithms

    low, high, evaluate = problem.lower, problem.upper, jax.vmap(problem.objective)
    is_cma = kind == "CMA_ES"
    size = 4 + int(3 * np.log(len(low))) if is_cma else POPULATION
    search = getattr(algorithms, kind)(population_size=size, solution=jnp.zeros(len(low)))
    settings = search.default_params
    if is_cma:
        settings = settings.replace(std_init=0.2 * float(np.max(high - low)))
    elif kind == "DifferentialEvolution":  # dithered as in SciPy; a fixed 0.8 converges slowly
        settings = settings.replace(differential_weight_min=0.5, differential_weight_max=1.0)
    else:  # the best of eleven settings; with less inertia the swarm collapses early
        settings = settings.replace(inertia_coeff=0.97, cognitive_coeff=0.35, social_coeff=0.35)

    def start(key):
        x = jax.random.uniform(key, (size, len(low)), minval=low, maxval=high)
        first = (x[0],) if is_cma else (x, evaluate(x))
        return key, search.init(key, *first, settings), 0 if is_cma else size, jnp.inf

    def advance(carry):
        key, state, spent, best = carry
        ask_key, tell_key = jax.random.split(jax.random.fold_in(key, spent))
        x, state = search.ask(ask_key, state, settings)
        inside = jnp.clip(x, low, high)
        values = evaluate(inside)
        told = (x, values + jnp.sum((x - inside) ** 2, axis=1)) if is_cma else (inside, values)
        state, _ = search.tell(tell_key, *told, state, settings)
        return key, state, spent + size, jnp.fmin(best, values.min())

    return start, advance


def evosax(kind, name, dim):
    work = workload(name, dim)
    start, advance = evosax_parts(kind, work.problem)

    def one(key, budget):
        return lax.while_loop(
            lambda c: (c[2] < budget) & (c[3] > work.target), advance, start(key)
        )[2:]

    # With a target, no run should wait for the slowest.
    return _mapped(one, group=1) if dim is None else _in_best_groups(one)


def pygmo_run(name, dim, budget, seed):
    import pygmo

    work = workload(name, dim)

    class InPython:
        def fitness(self, x):
            return work.rows(x[None])

        def get_bounds(self):
            return work.bounds

    problem = getattr(pygmo, work.pygmo)(work.problem.dim) if work.pygmo else InPython()
    colony = pygmo.population(problem, 25, seed=seed)
    cycles = max(1, (budget - 25) // 50)
    search = pygmo.algorithm(pygmo.bee_colony(cycles if work.target == -np.inf else 30, 1500, seed))
    while True:
        colony = search.evolve(colony)
        spent, best = colony.problem.get_fevals(), colony.champion_f[0]
        if best <= work.target or spent >= 25 + 50 * cycles:
            return spent, best


def scipy_run(name, dim, budget, seed):
    from scipy.optimize import differential_evolution

    work = workload(name, dim)
    low, high = work.bounds
    result = differential_evolution(
        lambda x: work.rows(x.T),
        np.stack([low, high], axis=1),
        init=np.random.default_rng(seed).uniform(low, high, (POPULATION, len(low))),
        maxiter=max(1, budget // POPULATION - 1),
        callback=None
        if work.target == -np.inf
        else lambda intermediate_result: intermediate_result.fun <= work.target,
        rng=seed,
        tol=0,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return (result.nit + 1) * POPULATION, result.fun


def niapy_run(name, dim, budget, seed):
    from niapy.algorithms.basic import ArtificialBeeColonyAlgorithm
    from niapy.problems import Problem
    from niapy.task import Task

    work = workload(name, dim)

    class InPython(Problem):
        def _evaluate(self, x):
            return work.rows(x[None])[0]

    task = Task(
        InPython(work.problem.dim, *work.bounds), max_evals=budget, cutoff_value=work.target
    )
    _, best = ArtificialBeeColonyAlgorithm(POPULATION, limit=1500, seed=seed).run(task)
    return task.evals, best


def one_at_a_time(run, name, dim):
    def solve(seeds, budget):
        job, size = functools.partial(run, name, dim, budget), max(1, seeds // (4 * CORES))
        return tuple(
            map(np.array, zip(*processes().map(job, range(seeds), chunksize=size), strict=True))
        )

    return solve


_ALL = {
    "run_batch": ("jax", functools.partial(batch, jm.meabc)),
    "jit(vmap(run))": ("jax", plain_vmap),
    "meabc_plus": ("jax", functools.partial(batch, jm.meabc_plus)),
    "meabc_plus, black box": (
        "jax",
        functools.partial(batch, functools.partial(jm.meabc_plus, autodiff=False)),
    ),
    "pygmo": ("pygmo", functools.partial(one_at_a_time, pygmo_run)),
    "evosax PSO": ("evosax", functools.partial(evosax, "PSO")),
    "evosax DE": ("evosax", functools.partial(evosax, "DifferentialEvolution")),
    "evosax CMA-ES": ("evosax", functools.partial(evosax, "CMA_ES")),
    "SciPy DE": ("scipy", functools.partial(one_at_a_time, scipy_run)),
    "NiaPy ABC": ("niapy", functools.partial(one_at_a_time, niapy_run)),
    "objective alone": ("jax", objective_alone),
}
CONTENDERS = {name: make for name, (needs, make) in _ALL.items() if importlib.util.find_spec(needs)}
