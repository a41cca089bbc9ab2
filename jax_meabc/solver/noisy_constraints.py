"""What a result says of constraints that read a noisy objective's `aux`, and so hold on average."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jax_meabc.colony import RECOMMENDATION, Colony
from jax_meabc.evaluation.packers import CONSTRAINT_VALUES, VIOLATION, ObjectivePacker
from jax_meabc.evaluation.points import Points, argbest
from jax_meabc.evaluation.task import Task
from jax_meabc.pytree import PyTree, replace
from jax_meabc.searches import samples


class Feasibility(NamedTuple):
    """The parts of a result that must agree on it."""

    violation: Array
    is_infeasible: Array  # beyond doubt
    is_uncertain: Array
    aux: PyTree


def judge_on_average(colony: Colony, task: Task, x: PyTree, violation: Array) -> Feasibility:
    """Judge the reported point `x`, whose `violation` is as the search has stored it.

    Only races measure a mean. Without them a point is uncertain, unless its constraints come from a
    JAX objective and do not depend on the key.
    """
    is_infeasible = jnp.bool_(False)
    is_uncertain = jnp.bool_(True)
    if (raced := samples.race_samples(colony)) is not None:
        point = raced.of_point(samples.INCUMBENT)
        is_raced = (point.size[0] > 0) & (colony.memory[RECOMMENDATION].value < jnp.inf)
        is_refuted = samples.mean_violation(point, -samples.Z_DECISIVE, task) > 0
        # If any sample was feasible, the run may only have failed to race the right point.
        is_infeasible = is_raced & is_refuted & (cast(Array, colony.best.violation) > 0)
        is_uncertain = ~is_raced | (violation > 0)
        violation = jnp.where(is_raced, samples.mean_violation(point, 0, task), violation)
    if task._has_jax_objective and not _vary_with_key(task, x):
        is_infeasible = violation > 0
        is_uncertain = jnp.bool_(False)
    aux = _typical_aux(task, x, is_feasible=violation == 0) if task._has_jax_objective else None
    return Feasibility(violation, is_infeasible, is_uncertain, aux)


def _draw(task: Task, x: PyTree, key: Array) -> tuple[PyTree, Array, Array]:
    """Return a JAX objective's `aux` at `x`, the constraints that read it, and their violation."""
    _, packer = replace(task, detailed=True).packers()[0]
    assert isinstance(packer, ObjectivePacker)
    output = task.output(x, key)
    _, *segments = packer.pack_segments(jnp, output, task.problem.tolerance)
    constraints = jnp.concatenate([segment[CONSTRAINT_VALUES] for segment in segments])
    return output[1], constraints, jnp.stack([each[VIOLATION] for each in segments]).sum()


def _vary_with_key(task: Task, x: PyTree) -> bool:
    """Return whether the constraints are computed from the key, which `vmap` can tell."""
    constraints = jax.vmap(lambda key: _draw(task, x, key)[1], out_axes=None)
    try:
        jax.eval_shape(constraints, task.fixed_keys(2))
    except ValueError:
        return True
    return False


def _typical_aux(task: Task, x: PyTree, is_feasible: Array) -> PyTree:
    """Return the `aux` of the sample nearest the mean, of those that agree on feasibility."""
    keys = cast(Array, task.fixed_keys(samples.MIN_SAMPLES))
    aux, constraints, violation = jax.vmap(functools.partial(_draw, task, x))(keys)
    deviations = constraints - constraints.mean(axis=0)[None]
    variance = (deviations**2).mean(axis=0)
    distance = (deviations**2 / jnp.where(variance > 0, variance, 1)[None]).sum(axis=1)
    disagrees = ((violation == 0) != is_feasible).astype(distance.dtype)
    index = argbest(Points(constraints, jnp.nan_to_num(distance), disagrees))
    return jax.tree.map(lambda rows: rows[index], aux)
