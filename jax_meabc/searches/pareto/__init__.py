"""The search for a Pareto front: which points it keeps, how it moves them, and the search."""
