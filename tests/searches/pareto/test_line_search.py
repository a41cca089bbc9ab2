"""The golden-section searches alone, on a function whose minimum is known."""

import jax.numpy as jnp
import numpy as np
from support import cube

import jax_meabc as jm
from jax_meabc.phases.golden_section import PSI
from jax_meabc.searches.pareto.line_search import NUM_PROBES, LineSearches
from jax_meabc.searches.pareto.moves import Inputs
from jax_meabc.searches.pareto.selection import Members


def test_the_bracket_closes_on_the_minimum_and_a_new_source_gets_it():
    def evaluate(x):
        distance = (x[:, 1:2] - jnp.array([[1.3], [-0.4]])) ** 2
        return Members(x, distance + jnp.array([[1.0, 5.0]]), jnp.zeros(2))

    x, sign = jnp.zeros((2, 3)), jnp.array([[1.0], [-1.0]])
    is_j = jnp.array([[False, True, False]] * 2)
    bee = Inputs(x, x, x, x, x, is_j, 0 * sign, sign, x, None, jm.Task.of(cube()).box)
    lines = LineSearches.begin(bee, evaluate(x).objectives)
    np.testing.assert_allclose([lines.low, lines.high], [[0, -2], [2.5, 0]])
    for _ in range(NUM_PROBES - 1):
        lines = lines.update(evaluate(lines.probe(x + 1)), jnp.ones(2))
    widths = np.array([2.5, 2]) * PSI ** (NUM_PROBES - 2)
    np.testing.assert_allclose(lines.high - lines.low, widths, rtol=0.02)
    last = lines.probe(x + 1)
    assert (abs(last[:, 1] - np.array([1.3, -0.4])) < widths / 2).all()
    assert (last[:, ::2] == 1).all()
