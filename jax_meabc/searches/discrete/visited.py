"""A hash table of the points that were evaluated lately, so that few are evaluated twice."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_meabc import draws
from jax_meabc.backend import materialize, set_at
from jax_meabc.evaluation.points import take

NUM_SLOTS = 4096  # chosen. A point replaces whichever earlier one had its slot


def hash_rows(x: Array) -> Array:
    """Return a word for each row."""
    salts = np.arange(1, x.shape[1] + 1, dtype=np.uint32)
    return materialize(draws.hash_floats(x, salts[None]).sum(axis=1, dtype=jnp.uint32))


class Visited(NamedTuple):
    """The hashes of visited points."""

    table: Array

    @classmethod
    def init(cls) -> "Visited":
        """Return an empty table."""
        return cls(jnp.zeros(NUM_SLOTS, jnp.uint32))

    def are_new(self, hashes: Array) -> Array:
        """Return which hashes are neither in the table nor earlier in the list."""
        index = jnp.arange(len(hashes), dtype=jnp.int32)
        is_repeat = (hashes[:, None] == hashes[None]) & (index[:, None] > index[None])
        return (take(self.table, _slots(hashes)) != hashes) & ~is_repeat.any(axis=1)

    def add(self, hashes: Array) -> "Visited":
        """Return the table with these hashes."""
        return Visited(set_at(self.table, _slots(hashes), hashes, may_repeat=True))


def _slots(hashes: Array) -> Array:
    return (hashes % NUM_SLOTS).astype(jnp.int32)
