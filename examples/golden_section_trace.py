"""The paper's Figs. 1 to 3: one golden-section phase on Easom, iteration by iteration."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jax_meabc as jm

jax.config.update("jax_enable_x64", True)
problem = jm.problems.get("easom")
task, phase = jm.Task.of(problem), jm.phases.GoldenSection()
colony = jm.init(jax.random.key(1), problem)
probes = phase.draw(jax.random.key(2), colony)


def iterate(search, _):
    return phase.iterate(search, probes, task), (search.bracket, search.centre)


_, (brackets, best) = jax.lax.scan(iterate, phase.start(colony), length=phase.iterations + 1)

figure = Figure((11, 3.3), layout="constrained")
left, middle, right = figure.subplots(1, 3)
left.plot(brackets, marker=".", label=["a", "b"])
left.set(title="the bracket", xlabel="iteration", ylabel="step size F")
left.legend()
middle.plot(*best.x.T, marker="o", label="best source")
middle.plot(np.pi, np.pi, "*", markersize=12, label="optimum")
middle.set(title="the best source's path", xlabel="$x_1$", ylabel="$x_2$")
middle.legend()
right.plot(np.arange(1, len(brackets)), np.linalg.norm(np.diff(best.x, axis=0), axis=1), marker=".")
right.set(title="the best source's steps", xlabel="iteration", ylabel="length")
figure.savefig("golden_section_trace.png", dpi=150)

widths = np.diff(brackets)[:, 0]
print(f"wrote golden_section_trace.png: value {best.value[0]:.3g} -> {best.value[-1]:.3g}")
assert np.allclose(widths, 2.4 * 0.618 ** np.arange(13))
assert best.value[-1] < best.value[0]
