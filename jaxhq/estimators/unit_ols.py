"""Least squares as the first step: each unit's fit, and the arrays that refit it."""

import numpy as np

from jaxhq.data.layout import Group
from jaxhq.data.panel import Panel
from jaxhq.engine import threads
from jaxhq.estimators.unit_model import GroupFit, half_masks
from jaxhq.kernels.least_squares import factor
from jaxhq.kernels.refit import Arrays, Refit
from jaxhq.limits import require_memory

CHUNK = 2**17  # regressor values that are factored together, and stay in cache


class LeastSquares:
    most_skipped = 20
    score_cells = 100_000

    def __init__(self, panel: Panel, dtype: np.dtype, exact: bool) -> None:
        """With `exact`, a unit may have as many rows as terms, and so no residual."""
        self.panel, self.dtype, self.terms = panel, dtype, panel._terms
        self.kernel = Refit(means=panel._of_means)
        self.least = len(self.terms) + (not exact)
        self.reasons = [
            f"{term!r} is constant, or collinear with the terms before it{where}"
            for where in ("", ", in one half of the periods")
            for term in self.terms
        ] + ["its values are so large that the fit overflows"]

    def fit(self, group: Group, halves: bool) -> GroupFit:
        (units, width), terms = group.y.shape, len(self.terms)
        shared = group.x is None and group.periods is None
        bases = 1 if shared else units
        require_memory(
            (bases * terms + units) * width * self.dtype.itemsize,
            "The units' factored regressions",
            "Use fewer units or terms.",
        )
        values = np.empty((units, 3 if halves else 1, terms))
        std_errors, scale = np.empty((2, units, terms))
        fault, live = np.empty(units, int), np.empty(units, bool)
        basis = np.empty((bases, terms, width), self.dtype)
        back = np.empty((bases, terms, terms), self.dtype)
        residuals = np.empty((units, width), self.dtype)
        size = max(1, CHUNK // (width * terms))

        @np.errstate(over="ignore", invalid="ignore")
        def fit_chunk(start: int) -> None:
            rows = slice(start, start + size)
            part = group.select(rows)
            x = self.panel._regressors(part)
            whole = factor(part.y, x, part.lengths)
            values[rows, 0], std_errors[rows], fault[rows] = whole[:3]
            # What the bootstrap multiplies is brought to order one, so that float32 can hold it.
            noise = np.sqrt(np.einsum("nt,nt->n", whole.residuals, whole.residuals) / part.lengths)
            sizes = np.sqrt(np.einsum("nij,nij->ni", whole.inverse, whole.inverse))
            live[rows], scale[rows] = noise > 0, sizes * noise[:, None]
            residuals[rows] = whole.residuals / np.where(noise > 0, noise, 1)[:, None]
            if not shared or start == 0:
                basis[rows] = whole.basis
                back[rows] = whole.inverse / np.where(sizes > 0, sizes, 1)[..., None]
            for place, mask in enumerate(half_masks(part) if halves else (), 1):
                half = factor(part.y * mask, x * mask[: len(x), :, None], mask.sum(1))
                values[rows, place] = half.coefficients
                newly = (fault[rows] < 0) & (half.fault >= 0)
                fault[rows][newly] = terms + half.fault[newly]
            fault[rows][~np.isfinite(noise + whole.coefficients.sum(1))] = 2 * terms

        threads.parallel(fit_chunk, range(0, units, size))
        each = {"residuals": residuals, "scale": scale, "live": live}
        if shared:
            return GroupFit(values, std_errors, fault, each, {"basis": basis[0], "back": back[0]})
        return GroupFit(values, std_errors, fault, each | {"basis": basis, "back": back}, {})

    def scores(self, units: Arrays) -> np.ndarray:
        return (units["back"] @ units["basis"]) * units["residuals"][:, None].astype(np.float64)

    def combination_errors(self, units: Arrays, point: np.ndarray) -> np.ndarray:
        """HC1 standard errors (n,) of each unit's fitted value at `point` (K,); NaN where T = K."""
        loadings = (units["scale"] * point)[:, None] @ units["back"]
        pulls = (loadings @ units["basis"])[:, 0] * units["residuals"]
        spare = units["length"] - len(self.terms)
        return np.sqrt((pulls**2).sum(1) * units["length"] / np.where(spare > 0, spare, np.nan))
