"""The engineering problems E1 to E4. Each constraint is scaled by its own limit."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import pi

FM_TARGET = (1.0, 5.0, -1.5, 4.8, 2.0, 4.9)


def lennard_jones(x: Array) -> Array:
    """The energy of a cluster, with three coordinates for each atom."""
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction * (attraction - 1))


def _wave(x: Any, angle: Any, sin: Any) -> Any:
    return x[0] * sin(x[1] * angle + x[2] * sin(x[3] * angle + x[4] * sin(x[5] * angle)))


def fm_sound(x: Array) -> Array:
    """The squared distance between a frequency-modulated wave and the target's."""
    angle = np.arange(101) * 2 * pi / 100
    target = jnp.asarray(_wave(FM_TARGET, angle, np.sin), x.dtype)
    return jnp.sum((_wave(x, jnp.asarray(angle, x.dtype), jnp.sin) - target) ** 2)


def spring_volume(x: Array) -> Array:
    coils, diameter, wire = x
    return pi**2 * diameter * wire**2 * (coils + 2) / 4


def spring_limits(x: Array) -> Array:
    """Shear stress, free length, deflection under preload, and working deflection."""
    coils, diameter, wire = x
    curvature = 1 + 0.75 * wire / (diameter - wire) + 0.615 * wire / diameter
    stiffness = 11.5e6 * wire**4 / (8 * coils * diameter**3)
    stress = 8000 * curvature * diameter / (pi * wire**3)
    length = 1000 / stiffness + 1.05 * (coils + 2) * wire
    preload, working = 300 / stiffness, 700 / stiffness
    return jnp.stack([stress / 189000 - 1, length / 14 - 1, preload / 6 - 1, 1 - working / 1.25])


def beam_cost(x: Array) -> Array:
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def beam_limits(x: Array) -> Array:
    """Shear stress, bending stress, the weld's size, deflection, and buckling load."""
    weld, length, height, width = x
    load, span, young, rigidity, root2 = 6000, 14, 30e6, 12e6, math.sqrt(2)
    reach = ((weld + height) / 2) ** 2
    radius = jnp.sqrt(length**2 / 4 + reach)
    polar_moment = 2 * root2 * weld * length * (length**2 / 12 + reach)
    direct = load / (root2 * weld * length)
    torsion = load * (span + length / 2) * radius / polar_moment
    shear = jnp.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * width)
    twist = 1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))
    buckling = 4.013 * young * height * width**3 / 6 / span**2 * twist
    ratios = [shear / 13600, bending / 30000, weld / width, deflection / 0.25, 2 - buckling / load]
    return jnp.stack(ratios) - 1
