"""Quantiles, the CDF and moments of the units' estimates, as formulas on arrays."""
