"""The paper's Fig. 4, on one problem: success against p_r, as one `vmap` over the rate."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jax_meabc as jm

jax.config.update("jax_enable_x64", True)
problem = jm.problems.get("neumaier3")
keys = jax.random.split(jax.random.key(0), 50)
rates = jnp.arange(1, 11) / 10


@jax.jit
@jax.vmap
def success_rate(rate):
    algorithm = jm.meabc(perturbation_rate=rate)
    return 100 * jm.run_batch(keys, problem, algorithm, max_evals=8000).success.mean()


success = success_rate(rates)
figure = Figure((5, 3), layout="constrained")
panel = figure.subplots()
panel.plot(rates, success, marker="o")
panel.set(xlabel="perturbation rate $p_r$", ylabel="success (%)", title="f6, 8,000 evaluations")
figure.savefig("rate_sweep.png", dpi=150)
print("wrote rate_sweep.png:", success.round())
assert success[3] > 80 > success[-1]  # at 1, the probes change nothing
