"""Each unit's estimates, from one pass over its rows.

In reading order: step (the interface), linear (least squares, and the pass), rows (what the pass
keeps), time_effects, function (any other first step), fits (the units that are kept).
"""
