"""The low-level and experimental names of JAX, and the options of XLA.

Nothing here changes a result, apart from rounding.
"""

from jax_meabc.backend.executables import dump_executable, load_executable, temporary_bytes
from jax_meabc.backend.kernels import (
    add_at,
    bounded_while,
    cumsum,
    gram,
    materialize,
    materialize_columns,
    materialize_together,
    materialize_words,
    matmul_tn,
    min_no_nan,
    min_nonnegative,
    octets,
    rank_nonnegative,
    set_at,
    set_row,
    snapshot_scalars,
    unroll_body,
    writable,
)
from jax_meabc.backend.options import (
    GENERATOR,
    as_one_kernel,
    enable_fast_cpu_loops,
    one_kernel_options,
)
from jax_meabc.backend.platform import (
    is_for_accelerator,
    is_staging,
    on_either_platform,
    platform_mode,
    settings,
)
from jax_meabc.backend.sharding import (
    away_from_mesh,
    back_on_mesh,
    gathered,
    is_inside_shard_map,
    is_partitioned,
    on_one_device,
    varying_axes,
)

__all__ = [
    "GENERATOR",
    "add_at",
    "as_one_kernel",
    "away_from_mesh",
    "back_on_mesh",
    "bounded_while",
    "cumsum",
    "dump_executable",
    "enable_fast_cpu_loops",
    "gathered",
    "gram",
    "is_for_accelerator",
    "is_inside_shard_map",
    "is_partitioned",
    "is_staging",
    "load_executable",
    "materialize",
    "materialize_columns",
    "materialize_together",
    "materialize_words",
    "matmul_tn",
    "min_no_nan",
    "min_nonnegative",
    "octets",
    "on_either_platform",
    "on_one_device",
    "one_kernel_options",
    "platform_mode",
    "rank_nonnegative",
    "set_at",
    "set_row",
    "settings",
    "snapshot_scalars",
    "temporary_bytes",
    "unroll_body",
    "varying_axes",
    "writable",
]
