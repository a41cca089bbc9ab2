"""The model, the loss and the data of one fit, put together."""

from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jax_meabc.fitting.data import Observations
from jax_meabc.fitting.losses import Loss
from jax_meabc.fitting.model import Curve
from jax_meabc.fitting.parameters import FitParameters
from jax_meabc.pytree import node, static


@node
class Objective:
    """What all the fits of a call share.

    Attributes:
        curve: The model.
        parameters, loss: As the user chose them.
        is_complex: Whether the data are.
        is_absolute: Whether the scale of the noise is known.
    """

    curve: Curve
    parameters: FitParameters
    loss: Loss
    is_complex: bool = static()
    is_absolute: bool = static()

    def fitted(self, free: Iterable[Array], observations: Observations) -> Array:
        """Return the model's values as real numbers like `y`, and 0 where a point is left out."""
        num_points = len(observations.y) // (1 + self.is_complex)
        values = jnp.broadcast_to(self.curve(list(free), observations.x), (num_points,))
        if self.is_complex:
            values = jnp.concatenate([values.real, values.imag])
        return jnp.where(observations.weights > 0, values, 0)

    def residuals(self, free: dict[int, Array], observations: Observations) -> Array:
        """Return what the search minimises the squares of."""
        return observations.residuals(self.fitted(free.values(), observations), self.loss)
