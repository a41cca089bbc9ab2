"""A trade-off: the cost of a welded beam against the deflection of its end.

The problem is that of Deb and Sundar (2006), in inches and pounds. The command draws its front:

    jax-meabc run examples/beam_front.py:problem --max-evals 25000 --plot front.png
"""

import jax.numpy as jnp

import jax_meabc as jm

LOAD = 6000
SPAN = 14


def cost_and_deflection(d):
    weld_cost = 1.10471 * d["weld"] ** 2 * d["seam"]
    bar_cost = 0.04811 * d["height"] * d["width"] * (SPAN + d["seam"])
    return weld_cost + bar_cost, 2.1952 / (d["height"] ** 3 * d["width"])


def limits(d):
    """Shear, bending, the weld's size and buckling. Each entry must be at most 0."""
    weld, seam, height, width = d["weld"], d["seam"], d["height"], d["width"]
    half_depth_squared = (weld + height) ** 2 / 4
    radius = jnp.sqrt(seam**2 / 4 + half_depth_squared)
    polar_moment = jnp.sqrt(2) * weld * seam * (seam**2 / 12 + half_depth_squared)
    direct = LOAD / (jnp.sqrt(2) * weld * seam)
    torsion = LOAD * (SPAN + seam / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + torsion**2 + direct * torsion * seam / radius)
    bending = 6 * LOAD * SPAN / (width * height**2)
    buckling_load = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    return [shear / 13_600 - 1, bending / 30_000 - 1, weld - width, 1 - buckling_load / LOAD]


thickness = jm.Real(0.125, 5)
length = jm.Real(0.1, 10)
variables = {"weld": thickness, "seam": length, "height": length, "width": thickness}
problem = jm.Problem(cost_and_deflection, variables, inequalities=limits, objectives=2)

if __name__ == "__main__":
    batch = jm.run_batch(range(10), problem, max_evals=25_000)
    print(batch.best())
    assert (batch.front.count == 100).all()
    cheapest = batch.front.fun[:, 0, 0]
    stiffest = batch.front.fun[:, -1, 1]
    print(f"The cheapest beam of each run costs {cheapest.min():.2f} to {cheapest.max():.2f}")
    assert 2.38 < cheapest.min() < 3  # no known design costs less than 2.38
    assert stiffest.max() < 1.01 * 2.1952 / (10**3 * 5)  # that of the largest bar
