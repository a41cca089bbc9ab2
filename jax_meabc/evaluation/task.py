"""The problem as the phases see it: flat, minimised, and evaluated in one place.

That place is `Task.measure`, which takes three steps:

1. It converts flat coordinates to the user's variables.
2. It gets the output of each function, packed into the segments that `packers.py` describes. A JAX
   function is mapped over the points, and a `host` function is called back. A caller that has
   already run a function passes the result in instead.
3. It unpacks the segments into `Outputs`, which no longer show where a function ran.
"""

import enum
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_meabc.aliases import alias
from jax_meabc.backend import materialize
from jax_meabc.backend.jaxprs import walk_equations
from jax_meabc.evaluation.foreign_arrays import checked_call
from jax_meabc.evaluation.host import Host, Packer, Request
from jax_meabc.evaluation.outputs import split_aux
from jax_meabc.evaluation.packers import (
    CONSTRAINT_VALUES,
    NUM_VIOLATED,
    RESIDUALS,
    TOTALS,
    VALUE,
    VIOLATION,
    ConstraintPacker,
    ObjectivePacker,
    constraint_vector,
    residual_vector,
    sketch_size_for,
)
from jax_meabc.evaluation.points import Points
from jax_meabc.model.box import Box
from jax_meabc.model.from_aux import FromAux
from jax_meabc.model.problem import Function, Problem, as_tuple
from jax_meabc.pytree import AnyArray, PyTree, node, plain_types, replace, static

MAX_SMALL_EQUATIONS = 250  # chosen: the longest jaxpr of an evaluation that counts as small
# The generator of a noisy objective's keys. Some of jax.random's samplers accept no other.
NOISE_KEYS = "threefry2x32"


class Mode(enum.Flag):
    """The modes of automatic differentiation that a function allows."""

    NONE = 0
    FORWARD = 1  # which a `custom_vjp` rules out
    REVERSE = 2  # which a `while_loop` rules out
    BOTH = FORWARD | REVERSE


@node
class Outputs:
    """What the problem's functions give at several points, which run along the leading axis.

    Attributes:
        value: The objective, negated if it is maximised, and +inf where it is NaN. Of several
            objectives it is the mean, which serves only to tell failed points from the others.
        violation: The sum of all constraint violations, and +inf where `value` is. It is None
            without constraints, as are `broken`, `inequalities` and `equalities`.
        broken: The number of violated constraints; None unless the task has a penalty.
        residuals: The residuals, which `packers.py` compresses if they are many. None unless the
            task is a `detailed` fit.
        inequalities: The values g of the constraints g ≤ 0; None unless the task is `detailed`.
        equalities: The values h of the constraints h = 0; None unless the task is `detailed`.
        objectives: The values of several objectives, each negated if it is maximised; else None.
    """

    value: Array
    violation: Array | None
    broken: Array | None
    residuals: Array | None
    inequalities: Array | None
    equalities: Array | None
    objectives: Array | None = None


def has_noisy_constraints(problem: Problem) -> bool:
    """Return whether a constraint reads the `aux` of a noisy objective. No other gets a key."""
    constraints = (*as_tuple(problem.inequalities), *as_tuple(problem.equalities))
    return problem.noisy and any(isinstance(fn, FromAux) for fn in constraints)


def packers(
    problem: Problem, detailed: bool, sketch_size: int | None = None
) -> list[tuple[Any, Packer]]:
    """Return each function that is called with a point, and the packer of its output.

    The objective is at position 0, and is None if the caller evaluates it. The inequalities and the
    equalities follow, except those made by `from_aux`, which belong to the objective's packer.
    """
    objective_packer, constraints = _make_packers(problem, detailed, sketch_size)
    return [(problem.objective, objective_packer), *constraints]


def _make_packers(
    problem: Problem, detailed: bool, sketch_size: int | None
) -> tuple[ObjectivePacker, list[tuple[Function, ConstraintPacker]]]:
    """Return the objective's packer, and each constraint function of x with its own packer."""
    # A trace shows the size of a JAX function's output. Any other must be padded to a fixed size.
    pad_objective = problem.objective is None or isinstance(problem.objective, Host)
    aux_constraints = []
    constraints = []
    for is_equality, functions in ((False, problem.inequalities), (True, problem.equalities)):
        for fn in as_tuple(functions):
            if isinstance(fn, FromAux):
                # It runs wherever the objective's packer does, so it needs no callback of its own.
                of_aux = fn.fn.fn if isinstance(fn.fn, Host) else fn.fn
                packer = ConstraintPacker(is_equality, detailed, padded=pad_objective)
                aux_constraints.append((of_aux, packer))
            else:
                packer = ConstraintPacker(is_equality, detailed, padded=isinstance(fn, Host))
                constraints.append((fn, packer))
    objective_packer = ObjectivePacker(
        least_squares=problem.least_squares,
        has_aux=problem.has_aux,
        detailed=detailed,
        padded=pad_objective,
        aux_constraints=tuple(aux_constraints),
        sketch_size=sketch_size or sketch_size_for(problem.dim),
        objectives=problem.objectives,
    )
    return objective_packer, constraints


@node
class Task:
    """A `Problem`, its flat box, and what the algorithm asks of an evaluation.

    Attributes:
        problem: The problem as the user stated it.
        box: Its variables as one flat vector, in the search's coordinates.
        penalty: What each violated constraint adds to the value by which points are ranked. With
            None, they are ranked by the feasibility rules.
        width: The number of points in a round, if the algorithm sets it.
        detailed: Whether a search reads the vectors of residuals and constraint values.
    """

    problem: Problem
    box: Box
    penalty: Array | None
    width: int | None = static(default=None)
    detailed: bool = static(default=False)
    # How a search may differentiate each function of `packers`; empty if it may not at all.
    _modes: tuple[Mode, ...] = static(default=())
    _sketch_size: int | None = static(default=None)  # in place of the default
    _shares_rounds: bool = static(default=False)  # whether `width` is a part of a `SharedRound`

    @classmethod
    def of(cls, problem: Problem, penalty: ArrayLike | None = None) -> "Task":
        """Return the task of solving `problem`."""
        box = Box.of(
            problem.lower,
            problem.upper,
            problem.granularity,
            problem.log,
            problem.scale,
            problem._stated_kinds,
        )
        return cls(problem, box, None if penalty is None else jnp.asarray(penalty, box.dtype))

    @property
    def sign(self) -> int:
        """Return the factor, 1 or −1, between the user's value and the minimised one."""
        return -1 if self.problem.maximize is True else 1

    @property
    def _signs(self) -> np.ndarray:
        """Return that factor for each of several objectives."""
        return np.where(self.problem.maximize, -1, 1).astype(self.box.dtype)

    @property
    def constrained(self) -> bool:
        """Return whether the problem has constraints other than its bounds."""
        return self.problem.inequalities is not None or self.problem.equalities is not None

    @property
    def _has_jax_objective(self) -> bool:
        """Return whether the objective is compiled, and neither a `host` function nor told."""
        objective = self.problem.objective
        return objective is not None and not isinstance(objective, Host)

    @property
    def _has_noisy_constraints(self) -> bool:
        """Return whether a constraint reads the `aux` of a noisy objective."""
        return has_noisy_constraints(self.problem)

    def evaluate(self, x: Array, keys: Array | None) -> tuple[Points, Points]:
        """Project the rows of `x` onto the box, evaluate them, and return them as `judge` does."""
        return self.evaluate_confined(self.box.project(x), keys)

    def evaluate_confined(self, x: Array, keys: Array | None) -> tuple[Points, Points]:
        """Do as `evaluate` does, for rows that are already in the box and on its grid."""
        return self.judge(x, replace(self, detailed=False).measure(x, keys))

    def judge(self, x: Array, outputs: Outputs) -> tuple[Points, Points]:
        """Return the points twice: with their true values, and as the search should rank them.

        The two differ only under a penalty, which ranks by f + penalty · (violated constraints).
        """
        true_points = Points(x, outputs.value, outputs.violation)
        if self.penalty is None or outputs.broken is None:
            return true_points, true_points
        return true_points, Points(x, outputs.value + self.penalty * outputs.broken, None)

    def measure(
        self,
        x: Array,
        keys: Array | None,
        live: Array | None = None,
        given: PyTree = None,
        sent: Mapping[int, Array] | None = None,
    ) -> Outputs:
        """Evaluate the rows of `x`. Every point of every algorithm passes through here.

        Args:
            x: Flat points, in the box and on its grid.
            keys: A random key for each point if the objective is noisy, and otherwise None.
            live: A mask of the rows that count. A `host` function skips the others.
            given: The objective's output at each point, if the caller has it, as `tell` does.
            sent: The packed rows of every `host` function, by its position in `packers`, if the
                caller has run these functions itself.
        """
        points = self.box.unflatten(x)
        request = self.request(points, keys, np.ones(len(x), bool) if live is None else live)
        objective = self.problem.objective
        objective_packer, constraints = _make_packers(
            self.problem, self.detailed, self._sketch_size
        )

        if isinstance(objective, Host) and given is None:
            segments = _fetch_from_host(objective, objective_packer, request, sent, position=0)
        else:
            segments = self._map_objective(objective_packer, points, keys, given)

        request = request._replace(noise=None)  # only the objective takes a key
        for position, (fn, packer) in enumerate(constraints, start=1):
            if isinstance(fn, Host):
                segments += _fetch_from_host(fn, packer, request, sent, position)
            else:
                segments.append(self._map_constraint(fn, packer, points))

        in_segment_order = (*objective_packer.aux_constraints, *constraints)
        is_equality = [packer.is_equality for _, packer in in_segment_order]
        return self._unpack(segments[0], segments[1:], is_equality)

    def _map_objective(
        self, packer: ObjectivePacker, points: PyTree, keys: Array | None, given: PyTree
    ) -> list[Array]:
        """Return the segments of a JAX objective at the points, or of the outputs `given`."""

        def pack(point: PyTree, key: Array | None, output: PyTree) -> list[Array]:
            if output is None:
                output = self.output(point, key)
            return packer.pack_segments(jnp, output, self.problem.tolerance)

        return jax.vmap(pack)(points, keys, given)

    def _map_constraint(self, fn: Function, packer: ConstraintPacker, points: PyTree) -> Array:
        """Return the segment of a JAX constraint function at the points."""

        def pack(point: PyTree) -> Array:
            return packer(jnp, self._call(fn, point), self.problem.tolerance)

        return jax.vmap(pack)(points)

    def _unpack(
        self, objective: Array, constraints: list[Array], is_equality: list[bool]
    ) -> Outputs:
        """Combine the objective segment and the constraint segments, each with a row a point."""
        value = materialize(objective[:, VALUE])  # or each reader would finish the objective anew
        objectives = None
        if self.problem.objectives > 1:
            objectives = materialize(objective * self._signs[None])
            value = (objectives / self.problem.objectives).sum(axis=1)
        elif self.problem.maximize:
            value = -value
        value = jnp.where(value < jnp.inf, value, jnp.inf)  # NaN ranks last
        has_residuals = self.detailed and self.problem.least_squares
        residuals = objective[:, RESIDUALS] if has_residuals else None
        if not constraints:
            return Outputs(
                value,
                violation=None,
                broken=None,
                residuals=residuals,
                inequalities=None,
                equalities=None,
                objectives=objectives,
            )

        totals = constraints[0][:, TOTALS]
        for segment in constraints[1:]:
            totals = totals + segment[:, TOTALS]

        def join_constraint_values(of_equalities: bool) -> Array | None:
            blocks = [
                segment[:, CONSTRAINT_VALUES]
                for segment, kind in zip(constraints, is_equality, strict=True)
                if kind == of_equalities
            ]
            if not self.detailed:
                return None
            no_columns = objective[:, :0]  # the result if there is no constraint of this kind
            return jnp.concatenate([no_columns, *blocks], axis=1)

        return Outputs(
            value,
            # A point without a value must not win by being feasible.
            violation=jnp.where(value < jnp.inf, totals[:, VIOLATION], jnp.inf),
            broken=None if self.penalty is None else totals[:, NUM_VIOLATED],
            residuals=residuals,
            inequalities=join_constraint_values(of_equalities=False),
            equalities=join_constraint_values(of_equalities=True),
            objectives=objectives,
        )

    def values(self, x: Array, keys: Array | None) -> Array:
        """Return the minimised objective at the rows of `x`, without evaluating the constraints."""
        return self._measure_objective(x, keys).value

    def _measure_objective(self, x: Array, keys: Array | None) -> Outputs:
        """Do as `measure` does, without the constraints."""
        unconstrained = replace(self.problem, inequalities=None, equalities=None)
        return replace(self, problem=unconstrained, detailed=False).measure(x, keys)

    def output(self, point: PyTree, key: Array | None) -> PyTree:
        """Return what a JAX objective returns at one point, which has the bounds' structure."""
        if self.problem.objective is None:
            raise TypeError("this problem has no objective; evaluate its points with ask and tell")
        if key is None:
            return self._call(self.problem.objective, point)
        return self._call(self.problem.objective, point, key)

    def _residual_vector(self, point: PyTree) -> Array:
        """Return all the residuals of a JAX fit at one point, which has the bounds' structure."""
        output = self.output(point, None)
        if self.problem.has_aux:
            output, _ = split_aux(output)
        return residual_vector(jnp, output, self.box.dtype)

    def constraint_values(self, constraint: Function, x: Array) -> Array:
        """Return the output of one JAX constraint function at one flat point, as a vector."""
        point = self.box.unflatten(x)
        keys = self.fixed_keys(1)
        if isinstance(constraint, FromAux):
            _, aux = split_aux(self.output(point, None if keys is None else keys[0]))
            output = constraint(aux)
        else:
            output = self._call(constraint, point)
        return constraint_vector(jnp, output, self.box.dtype)

    def outputs_like(self, count: int) -> Outputs:
        """Return the shapes and dtypes of what `measure` returns for `count` points."""
        task = self
        if self.problem.objective is None:  # its outputs are padded, as a `host` function's are
            task = replace(self, problem=replace(self.problem, objective=Host(None)))
        x = jax.ShapeDtypeStruct((count, self.box.dim), self.box.dtype)
        return plain_types(jax.eval_shape(lambda x: task.measure(x, task.fixed_keys(count)), x))

    def is_small(self) -> bool:
        """Return whether an evaluation is so short that copies of it cost little to compile."""
        traced = jax.make_jaxpr(lambda: self.evaluate(self.box.lower[None], self.fixed_keys(1)))()
        primitives = [equation.primitive.name for equation in walk_equations(traced.jaxpr)]
        is_straight_line = {"while", "scan", "pure_callback"}.isdisjoint(primitives)
        return len(primitives) <= MAX_SMALL_EQUATIONS and is_straight_line

    def fixed_keys(self, count: int) -> Array | None:
        """Return `count` constant keys for use outside any run, or None unless there is noise."""
        if not self.problem.noisy:
            return None
        return jax.random.split(jax.random.key(0, impl=NOISE_KEYS), count)

    def request(self, points: PyTree, keys: Array | None, live: AnyArray) -> Request:
        """Return the request that asks a `host` objective to evaluate the `live` points."""
        noise = None if keys is None else jax.random.key_data(keys)
        return Request(points, self._shared_args, noise, live, self.problem.tolerance)

    def packers(self) -> list[tuple[Any, Packer]]:
        """Return each function that is called with a point, objective first, and its packer."""
        return packers(self.problem, self.detailed, self._sketch_size)

    @property
    def _shared_args(self) -> tuple[PyTree, ...]:
        """Return the arguments that follow x in a call to any of the user's functions."""
        return () if self.problem.args is None else (self.problem.args,)

    def _call(self, fn: Function, point: PyTree, *key: Array) -> PyTree:
        """Return `fn(point, args, key)`, without `args` or `key` if there is none."""
        return checked_call(fn, point, *self._shared_args, *key)

    # The names of earlier releases.
    residuals = alias(constraint_values)
    digests = alias(packers)


def _fetch_from_host(
    fn: Host, packer: Packer, request: Request, sent: Mapping[int, Array] | None, position: int
) -> list[Array]:
    """Return the segments of a `host` function: from the rows `sent`, or else by a callback."""
    rows = sent[position] if sent else fn.evaluate_rows(packer, request)
    boundaries = list(itertools.accumulate(packer.segment_sizes[:-1]))
    return jnp.split(rows, boundaries, axis=1)
