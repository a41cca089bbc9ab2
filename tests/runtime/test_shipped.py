"""The build that users get: XLA's own optimisation level, which the other tests turn off."""

from support import output, python

SCRIPT = """
import os, re, sys, pathlib
dump = pathlib.Path(sys.argv[1])
os.environ["XLA_FLAGS"] = f"--xla_dump_to={dump} --xla_dump_hlo_module_re=.*marked.*|.*chunk.*"
import jax, numpy as np
import jax_meabc as jm
from scipy.optimize import rosen
from support import keys, rosenbrock

problem = jm.Problem(rosenbrock, np.full(4, -2.0), 3.0, target=0.01)
for recipe in (jm.meabc, jm.meabc_plus):
    result = jm.run_batch(keys(20), problem, recipe())
    assert result.success.all()
    np.testing.assert_allclose(result.fun, rosen(np.float64(result.x).T), rtol=1e-3)
    early = jm.run(keys(20)[7], problem, recipe(), max_evals=200)
    later = jm.resume(early.state, problem, recipe(), max_evals=200_000)
    assert (later.fun, later.nfev) == (result.fun[7], result.nfev[7])

for module in dump.glob("*cpu_after_optimizations.txt"):
    entry = module.read_text().split("\\nENTRY ")[1]
    print(entry.count(" while("), len(re.findall(r" call\\(.*xla_cpu_small_call", entry)))
"""


def test_answers_are_right_and_the_loop_is_one_kernel(tmp_path):
    # One program for each recipe serves `run_batch`, `run` and `resume`.
    assert output(python("-c", SCRIPT, tmp_path)).splitlines() == ["0 1"] * 2


def test_data_that_only_dead_code_reads_do_not_abort_the_compiler():
    script = """
import jax.numpy as jnp, jax_meabc as jm
def objective(x, unused):
    x * unused["vector"] * unused["scalar"]
    return jnp.sum(x**2)
args = {"vector": jnp.ones(3), "scalar": jnp.ones(())}
print(jm.run(0, jm.Problem(objective, -jnp.ones(3), 1, args=args), jm.abc(), max_evals=3000).fun)
"""
    assert float(output(python("-c", script))) < 1e-4
