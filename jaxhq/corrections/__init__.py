"""Corrections of the bias that noise in the unit estimates gives to a statistic of them."""

# Each names a file here, which defines `CORRECTION`. The command line reads this list too, and
# must start without JAX, so the files are imported only when they are asked for.
NAMES = (
    "jackknife",
    "analytic",
    "deconvolution",
)
AUTO = "auto"  # not a correction: it asks `auto.choose` for one
