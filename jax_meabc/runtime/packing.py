"""A tree of many small arrays as one vector for each dtype. A call pays for each array."""

import itertools
import math
from typing import Any

import jax

from jax_meabc.pytree import PyTree, array_module


class Packing:
    """For trees shaped like `like`."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        self._shapes = [leaf.shape for leaf in leaves]
        self._members: dict[Any, list[int]] = {}
        for number, leaf in enumerate(leaves):
            self._members.setdefault(leaf.dtype, []).append(number)

    def pack(self, tree: PyTree) -> list[Any]:
        leaves, xp = jax.tree.leaves(tree), array_module(tree)
        return [
            xp.concatenate([leaves[number].reshape(-1) for number in members])
            for members in self._members.values()
        ]

    def unpack(self, vectors: list[Any]) -> PyTree:
        leaves: list[Any] = [None] * len(self._shapes)
        for vector, members in zip(vectors, self._members.values(), strict=True):
            ends = list(itertools.accumulate(math.prod(self._shapes[number]) for number in members))
            parts = array_module(vector).split(vector, ends[:-1])
            for number, part in zip(members, parts, strict=True):
                leaves[number] = part.reshape(self._shapes[number])
        return self._structure.unflatten(leaves)
