"""How a run behaves under `vmap`, `shard_map` and `grad`."""
