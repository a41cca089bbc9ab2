"""The choice of the best point in each group, against a naive loop."""

import jax.numpy as jnp
import numpy as np
import pytest

from jax_meabc import backend
from jax_meabc.evaluation.points import Points, best_in_groups


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize("slack", [None, 1.0])
def test_the_best_in_each_group(accelerator, slack):
    rng = np.random.default_rng(0)
    for _ in range(10):
        value, violation = rng.choice([0, 1, 2, np.inf], (2, 20))  # with many ties
        groups = rng.integers(0, 9, 20, dtype=np.int32)  # 8 is no group
        points = Points(None, jnp.array(value), jnp.array(violation))
        with backend.platform_mode(accelerator):
            best, sizes = best_in_groups(points, jnp.array(groups), 8, slack)
        keys = list(zip(np.where(violation > (slack or 0), violation, 0), value, strict=True))
        for group in range(8):
            members = np.flatnonzero(groups == group)
            assert sizes[group] == len(members)
            assert best[group] == min(members, key=keys.__getitem__, default=19)
