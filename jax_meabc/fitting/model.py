"""The user's model as a JAX function of the free parameters and of one fit's own predictors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.evaluation.host import Host
from jax_meabc.fitting import numpy_model
from jax_meabc.fitting.parameters import Parameters
from jax_meabc.fitting.predictors import Predictors, as_floats
from jax_meabc.pytree import AnyArray, Leaf, array_module, is_traced, plain_types
from jax_meabc.tracing.traced_problem import as_pytree

Curve = Callable[[list[Array], list[Array]], Array]  # of the free parameters and own predictors


class Model(NamedTuple):
    """The model, bound to the shared predictors and the fixed parameters.

    Attributes:
        curve: A callable PyTree, by which compiled programs are found.
        output: The shape and dtype of its values.
        obstacle: If it runs in Python although the user did not wrap it, the error of its trace.
    """

    curve: Curve
    output: jax.ShapeDtypeStruct
    obstacle: Exception | None = None


def bind_model(
    f: Callable[..., Leaf], parameters: Parameters, predictors: Predictors, sample: AnyArray
) -> Model:
    """Return the model for `predictors`, which are those of one fit.

    It is compiled if JAX can trace it. Otherwise it is tried at the free parameters `sample`.
    """
    dtype = parameters.lower.dtype
    inputs = plain_types((list(sample), predictors.own))

    def traced(curve: Curve) -> Model:
        function = as_pytree(curve, inputs, differentiated=True)
        return Model(function, jax.eval_shape(lambda *given: function(*given), *inputs))

    def compiled(
        convert: Callable[[AnyArray], AnyArray], free: list[Array], own: list[Array]
    ) -> Array:
        x = predictors.skeleton.fill(list(map(convert, predictors.with_own(own).arrays)))
        return jnp.asarray(as_floats(jnp.asarray(f(x, *parameters.complete(free))), dtype))

    obstacle = None
    if not isinstance(f, Host):
        # With x in NumPy, whatever the model does to x alone is done once, even by NumPy itself.
        for convert in (lambda array: array_module(array).array(array), jnp.asarray):
            try:
                return traced(functools.partial(compiled, convert))
            except Exception as error:  # a bug of the user's is raised again by the trial below
                obstacle = error

    def known(array: AnyArray) -> np.ndarray:
        return np.ones(array.shape, array.dtype) if is_traced(array) else np.array(array)

    try:
        curve = numpy_model.bind(
            f, parameters, predictors, *jax.tree.map(known, (sample, predictors))
        )
    except Exception as error:
        raise error from obstacle
    return traced(curve)._replace(obstacle=obstacle)


def typical_point(parameters: Parameters, start: AnyArray) -> AnyArray:
    """Return the free parameters of `start`, with the middle of the bounds in place of NaN."""
    xp = array_module(parameters, start)
    lower, upper = parameters.free_bounds
    middle = (xp.where(xp.isfinite(lower), lower, 1) + xp.where(xp.isfinite(upper), upper, 1)) / 2
    return xp.where(xp.isnan(start), xp.clip(middle, lower, upper), start)
