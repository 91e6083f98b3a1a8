"""Each unit's estimates, from one pass over its rows.

In reading order: step (the interface), linear (least squares, and the pass), unit_fit (its
formulas), rows (what the pass keeps), instruments, derived, pooled and pooled_error, function (any
other first step), fits (the units that are kept).
"""
