"""`python -m jax_meabc`."""

from jax_meabc.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
