"""The designs, the resampling schemes, and the bootstraps of a statistic of the units."""
