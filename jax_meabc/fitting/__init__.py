"""`curve_fit`: one model fitted to one curve or to a cube of them, with no starting values."""
