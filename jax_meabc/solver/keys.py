"""From the keys and seeds that users pass to the two words that a run keeps."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_meabc.pytree import array_module, is_key


def _words(keys: Any) -> Any:
    if isinstance(keys, numbers.Integral) and not isinstance(keys, bool):
        return np.array(divmod(int(keys) % 2**64, 2**32), np.uint32)
    if isinstance(keys, list | tuple | range) and len(keys):
        return array_module(keys).stack([_words(key) for key in keys])
    if is_key(keys):
        data = jax.random.key_data(keys)
        if data.shape[-1] == 2:
            return data
        bits = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys.reshape(-1))
        return bits.reshape(*keys.shape, 2)
    if not (hasattr(keys, "dtype") and jnp.issubdtype(keys.dtype, jnp.integer)):
        raise TypeError(f"a key must be jax.random.key(n) or an integer seed, not {keys!r:.60}")
    if keys.dtype == np.uint32 and keys.shape[-1:] == (2,):  # an old-style PRNGKey
        return keys
    xp = array_module(keys)
    wide = keys.dtype.itemsize == 8
    high = xp.asarray(keys) >> (32 if wide else 31)  # the sign, for narrower integers
    return xp.stack([high, xp.asarray(keys)], axis=-1).astype(np.uint32)


def root(key: Any) -> Any:
    """One run's words. A seed n gives the same run as `jax.random.key(n)`."""
    words = _words(key)
    if words.shape != (2,):
        raise ValueError(
            f"this call takes one key, but got {words.shape[:-1]}; use run_batch or jax.vmap"
        )
    return words


def roots(keys: Any) -> Any:
    """The words of a batch, a row for each run."""
    words = _words(keys)
    if words.ndim != 2 or not len(words):
        raise ValueError(
            f"run_batch takes a vector of one or more keys, not shape {words.shape[:-1]}; "
            "make it with jax.random.split(key, runs)"
        )
    return words
