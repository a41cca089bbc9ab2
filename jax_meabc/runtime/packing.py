"""A tree of many small arrays as one vector for each dtype. A call pays for each array."""

import math
from typing import Any

import jax

from jax_meabc.pytree import PyTree, array_module


class Packing:
    """For trees shaped like `like`."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        ends: dict[Any, int] = {}
        self._places = []
        for leaf in leaves:
            start = ends.get(leaf.dtype, 0)
            ends[leaf.dtype] = start + math.prod(leaf.shape)
            self._places.append(
                (list(ends).index(leaf.dtype), slice(start, ends[leaf.dtype]), leaf.shape)
            )
        self._count = len(ends)

    def pack(self, tree: PyTree) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        groups: list[list[Any]] = [[] for _ in range(self._count)]
        for leaf, (vector, _, _) in zip(leaves, self._places, strict=True):
            groups[vector].append(leaf.reshape(-1))
        return list(map(array_module(leaves).concatenate, groups))

    def unpack(self, vectors: list[Any]) -> PyTree:
        """Leading axes of the vectors become those of every leaf."""
        batch = vectors[0].shape[:-1]
        leaves = [
            vectors[which][..., part].reshape(batch + shape) for which, part, shape in self._places
        ]
        return jax.tree.unflatten(self._structure, leaves)
