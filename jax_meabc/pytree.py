"""Immutable PyTree classes, and the few tree operations and types that the package shares."""

import dataclasses
import math
from collections.abc import Hashable, Iterable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
AnyArray = jax.Array | np.ndarray  # in code that runs with either module; see `array_module`

# No static type describes these, so the names only tell the reader what is meant.
PyTree = Any
Leaf = Any  # an array of any library, or a Python number


def static(**options: Any) -> Any:
    """Mark a field of a `node` as part of the tree's structure: a new value compiles anew.

    The options are those of `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def node(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a PyTree.

    Unlike `jax.tree_util.register_dataclass`, rebuilding a tree skips `__init__`, so a class
    can validate its input and still hold the batched or dummy leaves that JAX gives it.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static_names = [field.name for field in fields if field.metadata.get("static")]
    child_names = [field.name for field in fields if field.name not in static_names]
    child_keys = [jax.tree_util.GetAttrKey(name) for name in child_names]

    def flatten(tree: T) -> tuple[list[PyTree], tuple[Hashable, ...]]:
        values = vars(tree)
        children = [values[name] for name in child_names]
        return children, tuple(values[name] for name in static_names)

    def flatten_with_keys(tree: T) -> tuple[list[tuple[Hashable, PyTree]], tuple[Hashable, ...]]:
        children, static_values = flatten(tree)
        return list(zip(child_keys, children, strict=True)), static_values

    def unflatten(static_values: tuple[Hashable, ...], children: Iterable[PyTree]) -> T:
        tree = object.__new__(cls)
        vars(tree).update(zip(static_names + child_names, (*static_values, *children), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def replace(tree: T, **changes: object) -> T:
    """Copy a `node` with some fields changed, without validating them again."""
    if unknown := changes.keys() - vars(tree).keys():
        raise TypeError(f"{type(tree).__name__} has no field {min(unknown)!r}")
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree), **changes)
    return copy


def select(condition: jax.Array, yes: T, no: T) -> T:
    """Return `where(condition, yes, no)` for each leaf, with `condition` along its leading axes."""

    def select_leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        if a is b:
            return a
        trailing_axes = max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim
        return jnp.where(condition.reshape(condition.shape + (1,) * trailing_axes), a, b)

    return jax.tree.map(select_leaf, yes, no)


def merge_batch_axes(tree: T, shape: tuple[int, ...]) -> T:
    """Return the tree with one leading axis, in place of those that have this `shape`."""
    size = math.prod(shape)
    return jax.tree.map(lambda leaf: leaf.reshape(size, *leaf.shape[len(shape) :]), tree)


def split_batch_axes(tree: T, shape: tuple[int, ...]) -> T:
    """Return the tree with leading axes of this `shape`, in place of its first."""
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), tree)


def is_tracer(value: object) -> bool:
    """Return whether the value itself belongs to a JAX transformation."""
    return isinstance(value, jax.core.Tracer)


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf belongs to a JAX transformation, so that it has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_key(leaf: object) -> bool:
    """Return whether `leaf` is a typed random key, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numpy(leaf: Leaf) -> np.ndarray:
    """Return a leaf that is not traced as a NumPy array. A random key gives its 32-bit words."""
    if not is_key(leaf):
        return np.asarray(leaf)
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(leaf))


def plain_types(tree: PyTree) -> PyTree:
    """Return each leaf's shape and dtype, without the sharding that a mesh adds to its type."""

    def plain_type(leaf: Leaf) -> jax.ShapeDtypeStruct:
        aval = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

    return jax.tree.map(plain_type, tree)


def array_module(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if any leaf is traced, and otherwise NumPy.

    On known values, JAX would compile every small operation. Callers name the result `xp`.
    """
    return jnp if is_traced(*trees) else np
