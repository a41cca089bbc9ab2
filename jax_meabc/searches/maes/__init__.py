"""The matrix adaptation evolution strategy: its distribution, and the search."""
