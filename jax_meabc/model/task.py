"""The problem as the phases see it: flat, minimised, and evaluated in one place."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc.model.box import Box
from jax_meabc.model.host import Host
from jax_meabc.model.outputs import check_objective, constraint_leaves, traced_call
from jax_meabc.model.problem import Function, Problem, as_tuple
from jax_meabc.model.signature import operations
from jax_meabc.pytree import PyTree, node, replace, select

SMALL = 250  # operations
NOISE_KEYS = "threefry2x32"  # some of jax.random's samplers accept nothing else


@node
class Points:
    """Evaluated points: one, or several on a leading axis.

    `value` is to be minimised, and is +inf where the objective is NaN. `violation` is None
    without constraints, so that such problems pay nothing for it.
    """

    x: Array
    value: Array
    violation: Array | None

    def __getitem__(self, index: Any) -> "Points":
        if isinstance(index, Array) and index.ndim == 0 and self.value.shape == (2,):
            return select(index == 0, self[0], self[1])  # which fuses, where a gather does not
        if isinstance(index, Array):  # trusting the index spares the wrap-around and the clamp
            return jax.tree.map(lambda leaf: take(leaf, index), self)
        return jax.tree.map(lambda leaf: leaf[index], self)


def take(array: Array, index: Array) -> Array:
    """`array[index]`, for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@node
class Task:
    """A `Problem`, its flat box, and the algorithm's penalty per broken constraint, if any."""

    problem: Problem
    box: Box
    penalty: Array | None

    @classmethod
    def of(cls, problem: Problem, penalty: Any = None) -> "Task":
        box = Box.of(problem.lower, problem.upper, problem.granularity)
        return cls(problem, box, None if penalty is None else jnp.asarray(penalty, box.dtype))

    @property
    def sign(self) -> int:
        """The factor between the user's values and the minimised ones."""
        return -1 if self.problem.maximize else 1

    @property
    def constrained(self) -> bool:
        return self.problem.inequalities is not None or self.problem.equalities is not None

    def is_small(self) -> bool:
        """Whether an evaluation is so few operations that copies of it cost little to compile."""
        traced = jax.make_jaxpr(lambda: self.evaluate(self.box.lower[None], self.fixed_keys(1)))()
        names = [operation.primitive.name for operation in operations(traced.jaxpr)]
        return len(names) <= SMALL and {"while", "scan", "pure_callback"}.isdisjoint(names)

    def fixed_keys(self, count: int) -> Array | None:
        """Keys for looking at a noisy objective outside any run."""
        if not self.problem.noisy:
            return None
        return jax.random.split(jax.random.key(0, impl=NOISE_KEYS), count)

    def evaluate(self, x: Array, keys: Array | None) -> tuple[Points, Points]:
        """Confine the rows of `x` and evaluate them.

        Returns them twice: with their true values, and as the search should rank them. The
        two differ only under a penalty.
        """
        x = self.box.confine(x)
        value = self.values(x, keys)
        value = jnp.where(value < jnp.inf, value, jnp.inf)
        if not self.constrained:
            return Points(x, value, None), Points(x, value, None)
        violation, broken = self.breaches(x)
        found = Points(x, value, jnp.where(value < jnp.inf, violation, jnp.inf))
        if self.penalty is None:
            return found, found
        return found, replace(found, value=value + self.penalty * broken, violation=None)

    def values(self, x: Array, keys: Array | None) -> Array:
        """The minimised objective at the rows of `x`, as it comes."""
        objective, points = self.problem.objective, self.box.unflatten(x)
        if isinstance(objective, Host):
            return self.sign * objective.values(points, self._shared, keys)

        def value(point: PyTree, key: Array | None) -> Array:
            output = self._call(objective, point, *(() if key is None else (key,)))
            check_objective(output)
            return jnp.asarray(output).astype(self.box.dtype).reshape(())

        return self.sign * jax.vmap(value)(points, keys)

    def residuals(self, constraint: Function, x: Array) -> Array:
        """The outputs of one JAX constraint function at one point, as a vector."""
        leaves = constraint_leaves(self._call(constraint, self.box.unflatten(x)))
        flat = [jnp.ravel(leaf).astype(self.box.dtype) for leaf in leaves]
        return jnp.concatenate([jnp.zeros(0, self.box.dtype), *flat])

    @property
    def _shared(self) -> tuple[PyTree, ...]:
        return () if self.problem.args is None else (self.problem.args,)

    def _call(self, fn: Function, point: PyTree, *key: Array) -> Any:
        return traced_call(fn, point, *self._shared, *key)

    def breaches(self, x: Array) -> tuple[Array, Array]:
        """For each row of `x`, the total violation and the number of constraints broken."""
        problem = self.problem
        parts = [self._breach(fn, x, None) for fn in as_tuple(problem.inequalities)]
        parts += [self._breach(fn, x, problem.tolerance) for fn in as_tuple(problem.equalities)]
        total = sum(parts[1:], parts[0])
        return total[:, 0], total[:, 1]

    def _breach(self, constraint: Function, x: Array, tolerance: Any) -> Array:
        if isinstance(constraint, Host):
            points = self.box.unflatten(x)
            return constraint.map(_host_excess, (2,), points, self._shared, None, tolerance)
        return jax.vmap(lambda row: _excess(jnp, self.residuals(constraint, row), tolerance))(x)


def _excess(xp: Any, residuals: Any, tolerance: Any) -> Any:
    """The violation and the count of broken constraints; `tolerance` is None for inequalities."""
    over = residuals if tolerance is None else abs(residuals) - tolerance
    over = xp.where(xp.isnan(over), xp.inf, xp.maximum(over, 0))
    return xp.stack([over.sum(), (over > 0).astype(over.dtype).sum()])


def _host_excess(output: Any, tolerance: Any) -> Any:
    flat = [np.ravel(leaf) for leaf in constraint_leaves(output)]
    return _excess(np, np.concatenate([np.zeros(0), *flat]), tolerance)
