"""NumPy code as JAX code, for `from_numpy`.

The function is called with `Array`s, which follow NumPy's protocols and compute with JAX whatever
depends on a JAX value. `rebinding` catches the calls that those protocols miss, such as `np.array`.
"""
