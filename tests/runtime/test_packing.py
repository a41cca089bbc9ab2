"""Trees survive packing."""

import numpy as np
from support import assert_same

from jax_meabc.runtime.packing import Packing


def test_rows_unpack_to_the_batch_and_then_zeros():
    rng = np.random.default_rng(0)
    batch = {
        "matrix": rng.normal(size=(3, 2, 4)),
        "count": np.arange(3, dtype=np.int32),
        "empty": np.zeros((3, 0)),
        "shared": np.broadcast_to(7.0, (3, 2)),
    }
    packing = Packing({name: leaf[0] for name, leaf in batch.items()})
    matrices = packing.pack_rows(batch, 5)
    assert [matrix.shape for matrix in matrices] == [(5, 1), (5, 10)]
    assert_same(packing.unpack([matrix[:3] for matrix in matrices]), batch)
    assert not any(matrix[3:].any() for matrix in matrices)
