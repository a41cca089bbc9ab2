"""The operators that only the paper's comparators use."""
