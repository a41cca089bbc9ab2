"""What XLA's CUDA compiler makes of each algorithm: 1,024 seeds of 30-D Rosenbrock in float32.

No GPU is needed, so these are counts and not times. The evaluations of a cycle are those that runs
on the CPU count. It takes `jax-cuda13-pjrt`, and CUDA 13's ptxas and libdevice.
"""

import argparse
import functools
import importlib.util
import sys

import cuda_compiler  # first, because it chooses JAX's platform
import jax
import jax.numpy as jnp
import numpy as np
from common import table
from fit_models import MODELS
from workloads import rosenbrock

import jax_meabc as jm
from jax_meabc.solver.loop import CYCLES_PER_TEST

jax.config.update("jax_enable_x64", False)

SEEDS = jax.ShapeDtypeStruct((1024,), np.int32)
PROBLEM = jm.Problem(lambda x: rosenbrock(jnp, x), np.full(30, -5.0), 10.0)
TWO_OBJECTIVES = PROBLEM.replace(
    objective=lambda x: (rosenbrock(jnp, x), jnp.sum(x**2)), objectives=2
)
COUNTED_RUNS = 128  # the rounds that descents take vary widely from run to run
COUNTED_EVALS = 20_000
BLACK_BOX = "meabc_plus, black box"
# Launches for each evaluation that a run counts.
CEILINGS = {"meabc": 0.9, "meabc_plus": 7, BLACK_BOX: 2.5, "meabc_pareto": 3.6}
PEERS = {"evosax PSO": "PSO", "evosax DE": "DifferentialEvolution"}
UNAVAILABLE = 77  # the exit code


def problem_for(name):
    return TWO_OBJECTIVES if name == "meabc_pareto" else PROBLEM


def algorithm_for(name):
    return jm.meabc_plus(autodiff=False) if name == BLACK_BOX else jm.algorithms.get(name)


@functools.cache
def evaluations_a_cycle(name):
    """`nfev` over `nit`. A round with derivatives has one evaluation, but every launch."""
    algorithm = algorithm_for(name)
    runs = jm.run_batch(range(COUNTED_RUNS), problem_for(name), algorithm, max_evals=COUNTED_EVALS)
    before_cycles = algorithm.sources if algorithm.search is None else 0
    return float((runs.nfev - before_cycles).sum() / runs.nit.sum())


def stepping(name):
    """One cycle of all the runs, the shapes of its inputs, and its evaluations for each run."""
    algorithm = algorithm_for(name)
    problem = problem_for(name)
    step = jax.vmap(lambda state: jm.step(state, problem, algorithm))
    states = jax.eval_shape(jax.vmap(lambda seed: jm.init(seed, problem, algorithm)), SEEDS)
    return step, states, evaluations_a_cycle(name)


def running(name):
    """The whole run. Its loop makes `CYCLES_PER_TEST` cycles in each trip."""
    run = jax.vmap(lambda seed: jm.run(seed, problem_for(name), algorithm_for(name)).x)
    return run, SEEDS, CYCLES_PER_TEST * evaluations_a_cycle(name)


def generation(name):
    from contenders import POPULATION, evosax_parts

    start, advance = evosax_parts(PEERS[name], PROBLEM)
    carry = jax.eval_shape(jax.vmap(lambda seed: start(jax.random.key(seed))), SEEDS)
    return jax.vmap(advance), carry, POPULATION


def row(card, name, program):
    fn, shapes, evaluations = {"step": generation if name in PEERS else stepping, "run": running}[
        program
    ](name)
    counts, cycles = (
        cuda_compiler.counted(card, fn, shapes),
        CYCLES_PER_TEST if program == "run" else 1,
    )
    each = counts.launches / cycles, counts.launches / evaluations, counts.waits / cycles
    return (
        card,
        name,
        program,
        *each,
        counts.open_loops,
        counts.bytes / cycles / 1e6,
        counts.seconds,
    )


def fit_rows(card):
    """One step of 1,024 fits of the wave, and then the whole of `curve_fit`, with its errors."""
    wave = MODELS["wave"](1, 0)
    curve = functools.partial(wave.curve, jnp)
    data = jax.ShapeDtypeStruct((*SEEDS.shape, len(wave.x)), np.float32)
    recipe = jm.levenberg_marquardt()

    def problem(y):
        bounds = (dict(enumerate(ends)) for ends in (wave.lower, wave.upper))
        return jm.Problem(lambda p: curve(wave.x, *p.values()) - y, *bounds, least_squares=True)

    states = jax.eval_shape(jax.vmap(lambda y: jm.init(0, problem(y), recipe)), data)
    step = jax.vmap(lambda pair: jm.step(pair[0], problem(pair[1]), recipe))

    def fit(y):
        return tuple(jm.curve_fit(curve, wave.x, y, bounds=(wave.lower, wave.upper)))

    for program, fn, shapes in (("a step", step, (states, data)), ("`curve_fit`", fit, data)):
        counts = cuda_compiler.counted(card, fn, shapes)
        yield card, program, counts.launches, counts.open_loops, counts.seconds


def broken(card, name, program, launches, each, waits, loops, *rest):
    """Only a run's outer loop may be of unknown length, or wait for the host."""
    outer = int(program == "run")
    return each > CEILINGS.get(name, np.inf) or loops > outer or waits > outer / CYCLES_PER_TEST


def main():
    peers = list(PEERS) if importlib.util.find_spec("evosax") else []
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cards", nargs="+", default=list(cuda_compiler.CARDS))
    names = [*jm.algorithms.RECIPES, BLACK_BOX, "meabc_pareto", *peers]
    parser.add_argument("--algorithms", nargs="+", default=names)
    parser.add_argument("--fits", action="store_true", help="count curve_fit instead")
    options = parser.parse_args()
    try:
        cuda_compiler.counted(options.cards[0], jnp.sin, jnp.ones(2))
    except (NotImplementedError, jax.errors.JaxRuntimeError) as error:
        print(f"XLA's CUDA compiler is not available: {error}", file=sys.stderr)
        return UNAVAILABLE
    if options.fits:
        header = ["card", "program", "launches", "open loops", "seconds to compile"]
        table("Fits", header, (each for card in options.cards for each in fit_rows(card)))
        return 0
    rows = (
        row(card, name, program)
        for card in options.cards
        for name in options.algorithms
        for program in (("step", "run") if name in CEILINGS else ("step",))
    )
    header = ["card", "algorithm", "jit(vmap(·))", "launches a cycle", "for each evaluation"]
    header += ["waits a cycle", "open loops", "MB a cycle", "seconds to compile"]
    found = table(f"The compiler's counts, JAX {jax.__version__}", header, rows)
    over = [" ".join(each[:3]) for each in found if each[1] not in PEERS and broken(*each)]
    return f"over the ceiling: {', '.join(over)}" if over else 0


if __name__ == "__main__":
    sys.exit(main())
