"""A lean search for least squares: one point and its exact Jacobian in each cycle."""
