"""The paper's 24 benchmark problems."""

from jax_meabc.problems.catalogue import CATALOGUE, Benchmark, get, info

__all__ = ["CATALOGUE", "Benchmark", "get", "info"]
