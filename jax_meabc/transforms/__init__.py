"""A run under `vmap`, `shard_map` and `grad`.

`traced` makes a whole run one JAX operation. `derivatives` gives its solution a derivative, where
`minimum` has verified the KKT conditions that `kkt` states.
"""
