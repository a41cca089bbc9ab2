"""A run in pure JAX: its start, its cycles, the loop and the result."""
