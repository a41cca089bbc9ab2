"""The tests run in 64-bit mode, unless one turns it off."""

import os

import jax
import pytest

# The suite's time is mostly compilation, and its runs are short. test_shipped.py undoes this.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers may share a GPU
jax.config.update("jax_enable_x64", True)


@pytest.fixture
def without_x64():
    """JAX's default mode, for every thread."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A module's tests share compiled programs, so one process takes them all."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
