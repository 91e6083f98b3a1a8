"""Intervals, tables and plots. Nothing here imports JAX."""
