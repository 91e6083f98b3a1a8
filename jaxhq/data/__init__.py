"""Reading, formulas and checks, ending in a `Panel`. Nothing here imports JAX."""
