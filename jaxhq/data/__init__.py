"""From tables, arrays and formulas to a checked `Panel`. Nothing here imports JAX."""
