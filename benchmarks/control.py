"""Control tasks with random episodes. A policy is a tanh network, as one vector of weights.

Each step earns a reward between 0 and 1, so a return is at most `STEPS`. The drone is held out.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

STEPS = 100
GRAVITY = 9.8


class Control(NamedTuple):
    layers: tuple[int, ...]
    reset: Callable  # key → state
    observe: Callable  # state → the network's input
    advance: Callable  # state, action → state, reward

    @property
    def num_weights(self):
        return sum((m + 1) * n for m, n in itertools.pairwise(self.layers))

    def episode(self, weights, key):
        """The return of one episode."""
        network = []
        for m, n in itertools.pairwise(self.layers):
            layer, weights = jnp.split(weights, [(m + 1) * n])
            network.append(layer.reshape(m + 1, n))

        def step(state, _):
            signal = self.observe(state)
            for layer in network:
                signal = jnp.tanh(signal @ layer[:-1] + layer[-1])
            return self.advance(state, signal)

        return lax.scan(step, self.reset(key), length=STEPS)[1].sum()


def _uniform(key, *reach):
    return jnp.array(reach) * jax.random.uniform(key, (len(reach),), minval=-1)


def _observe_cart(state):
    x, v, angle, spin = state
    return jnp.stack([x, v / 2, jnp.cos(angle), jnp.sin(angle), spin / 5])


def _advance_cart(state, action, dt=0.04, cart=1.0, pole=0.1, half_length=0.5):
    """The equations of Barto, Sutton and Anderson (1983). The pole is to be swung up and held."""
    x, v, angle, spin = state
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    push = (10 * action[0] + pole * half_length * spin**2 * sin) / (cart + pole)
    alpha = (GRAVITY * sin - cos * push) / (half_length * (4 / 3 - pole * cos**2 / (cart + pole)))
    v += dt * (push - pole * half_length * alpha * cos / (cart + pole))
    spin += dt * alpha
    reward = (1 + cos) / 2 / (1 + (x / 2) ** 2)
    return jnp.stack([x + dt * v, v, angle + dt * spin, spin]), reward


def _observe_arm(state):
    angles, spins, goal = state.reshape(3, 2)
    return jnp.concatenate([jnp.cos(angles), jnp.sin(angles), spins / 4, goal])


def _advance_arm(state, action, dt=0.05, torque=12.0, friction=3.0):
    """Two damped joints with links of length 1, whose tip is to reach a random goal."""
    angles, spins, goal = state.reshape(3, 2)
    spins += dt * (torque * action - friction * spins)
    directions = jnp.cumsum(angles)
    tip = jnp.stack([jnp.cos(directions).sum(), jnp.sin(directions).sum()])
    reward = 1 / (1 + 4 * ((tip - goal) ** 2).sum())
    return jnp.concatenate([angles + dt * spins, spins, goal]), reward


def _observe_drone(state):
    tilt, spin = state[4:6]
    return jnp.append(state[:4] / 2, jnp.stack([jnp.cos(tilt), jnp.sin(tilt), spin / 5]))


def _advance_drone(state, action, dt=0.04, drag=0.5):
    """A planar quadrotor, which is to hover at the origin in a wind that it cannot sense."""
    position, velocity, (tilt, spin), wind = state.reshape(4, 2)
    thrust = GRAVITY * (1 + action.mean())
    lift = thrust * jnp.stack([-jnp.sin(tilt), jnp.cos(tilt)]) - jnp.array([0, GRAVITY])
    velocity += dt * (lift + drag * (wind - velocity))
    spin += dt * (15 * (action[0] - action[1]) - drag * spin)
    attitude = jnp.stack([tilt + dt * spin, spin])
    reward = 1 / (1 + (position**2).sum())
    return jnp.concatenate([position + dt * velocity, velocity, attitude, wind]), reward


TASKS = {
    "cart-pole": Control(
        (5, 32, 1), lambda key: _uniform(key, 1, 1, jnp.pi, 1), _observe_cart, _advance_cart
    ),
    "arm": Control(
        (8, 38, 38, 2),
        lambda key: _uniform(key, jnp.pi, jnp.pi, 1, 1, 1.4, 1.4),
        _observe_arm,
        _advance_arm,
    ),
    "drone": Control(
        (7, 24, 24, 2),
        lambda key: _uniform(key, 2, 2, 1, 1, 1, 1, 2, 1),
        _observe_drone,
        _advance_drone,
    ),
}
