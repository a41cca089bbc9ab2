"""The random numbers of one block."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_meabc import backend, draws
from jax_meabc.evaluation.task import NOISE_KEYS, Task
from jax_meabc.model.box import Box
from jax_meabc.searches.blocks import block_size

WORDS_PER_POINT = 5  # the most that any search here needs


class RandomBits(NamedTuple):
    """All the randomness of a block. Use `key` with `jax.random`, or the bits themselves.

    The bits are much faster, and the searches of a portfolio share one draw of them.

    Attributes:
        words: Random 32-bit words, of shape (5, points).
        packed: More words, of shape (points, ⌈variables / 4⌉), with a byte for each coordinate.
    """

    words: Array
    packed: Array

    @property
    def key(self) -> Array:
        """A key for `jax.random`. It is made from the first row of `words`."""
        return jax.random.wrap_key_data(self.words[0, :2], impl=NOISE_KEYS)

    def octets(self, box: Box) -> Array:
        """Return an integer from 0 to 255 for each coordinate of each point."""
        return backend.octets(self.packed, box.dim)

    def uniform(self, box: Box) -> Array:
        """Return an independent U[0, 1) for each coordinate, whose leading bits are its byte.

        The other 16 bits are a hash of the point's last word and the coordinate's number.
        """
        counters = np.arange(1, box.dim + 1, dtype=np.uint32) * draws.GOLDEN_WORD
        trailing = draws.mix(self.words[-1][:, None] + counters[None]) >> 8
        return draws.unit((self.octets(box).astype(jnp.uint32) << 24) | trailing, box.dtype)

    def first(self, count: int) -> "RandomBits":
        """Return the bits of the first `count` points."""
        return RandomBits(self.words[:, :count], self.packed[:count])

    # The names of earlier releases.

    @staticmethod
    def of(key: draws.Key, task: Task) -> "RandomBits":
        return draw_bits(key, block_size(task), task.box.dim)

    def bytes(self, task: Task) -> Array:
        return self.octets(task.box)

    def shares(self, task: Task) -> Array:
        return self.uniform(task.box)

    def anywhere_if(self, afresh: Array, otherwise: Callable[[], Array], task: Task) -> Array:
        return uniform_points_if(afresh, otherwise, self, task.box)


def draw_bits(key: draws.Key, num_points: int, dim: int) -> RandomBits:
    """Draw the bits for a block of `num_points` points of `dim` variables."""
    words = draws.words(key, num_points * (WORDS_PER_POINT + draws.mask_words(dim)))
    words, packed = jnp.split(words, [num_points * WORDS_PER_POINT])
    return RandomBits(words.reshape(-1, num_points), packed.reshape(num_points, -1))


def uniform_points_if(
    is_restarting: Array, otherwise: Callable[[], Array], bits: RandomBits, box: Box
) -> Array:
    """Return uniform points of the box for a search that restarts, and else `otherwise()`."""
    return lax.cond(is_restarting, lambda: box.from_unit(bits.uniform(box)), otherwise)
