"""Least squares as the first step: each unit's fit, and the arrays that refit it."""

import numpy as np

from jaxhq.advice import spell
from jaxhq.data.contents import PanelData
from jaxhq.data.layout import Group
from jaxhq.engine import threads
from jaxhq.first_step.time_effects import for_least_squares
from jaxhq.first_step.unit_model import GroupFit, half_masks
from jaxhq.kernels.least_squares import factor
from jaxhq.kernels.refit import Refit
from jaxhq.kernels.unit_rows import unseen_exposure
from jaxhq.kernels.units import Basis, UnitGroup
from jaxhq.limits import require_memory

CHUNK = 2**17  # regressor values that are factored together, and stay in cache


class LeastSquares:
    most_skipped = 20
    score_cells = 100_000

    def __init__(self, panel: PanelData, dtype: np.dtype, *, exact: bool) -> None:
        """With `exact`, a unit may have as many rows as terms, and so no residual."""
        self.dtype, self.terms = dtype, panel.terms
        self.least_rows = len(self.terms) if exact else len(self.terms) + 1
        self.panel, self.time_effects = for_least_squares(panel, self.least_rows)
        self.kernel = Refit(means=self.panel.of_means)
        in_a_half = (
            ", in one half of the periods. The jackknife fits each half apart, and "
            f"{spell({'correction': 'deconvolution'})} does not"
        )
        self.reasons = [
            f"{term!r} is constant, or collinear with the terms before it{where}"
            for where in ("", in_a_half)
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
        std_errors, seen_errors, scale = np.empty((3, units, terms))
        fault, live = np.empty(units, int), np.empty(units, bool)
        basis = np.empty((bases, terms, width), self.dtype)
        back = np.empty((bases, terms, terms), self.dtype)
        residuals = np.empty((units, width), self.dtype)
        noisier = np.empty((units, 2, terms)) if halves else None
        size = max(1, CHUNK // (width * terms))

        @np.errstate(all="ignore")
        def fit_chunk(start: int) -> None:
            rows = slice(start, start + size)
            part = group.select(rows)
            x = self.panel.regressors(part)
            whole = factor(part.y, x, part.lengths)
            values[rows, 0], std_errors[rows] = whole.coefficients, whole.std_errors
            fault[rows], seen_errors[rows] = whole.fault, whole.seen_errors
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
                assert noisier is not None
                noisier[rows, place - 1] = (half.inverse**2).sum(2) / sizes**2
                newly = (fault[rows] < 0) & (half.fault >= 0)
                fault[rows][newly] = terms + half.fault[newly]
            fault[rows][~np.isfinite(noise + whole.coefficients.sum(1))] = 2 * terms

        threads.parallel(fit_chunk, range(0, units, size))
        return GroupFit(
            values=values,
            std_errors=std_errors,
            fault=fault,
            live=live,
            y=residuals,
            scale=scale,
            regressors=None if shared else Basis(basis, back),
            shared=Basis(basis[0], back[0]) if shared else None,
            noisier=noisier,
            seen_errors=seen_errors,
        )

    def scores(self, group: UnitGroup) -> np.ndarray:
        basis = _basis(group)
        return np.asarray((basis.back @ basis.rows) * group.units.y[:, None].astype(np.float64))

    def fitted_errors(self, group: UnitGroup, point: np.ndarray) -> np.ndarray:
        """HC1 standard errors (n,) of each unit's fitted value at `point` (K,); NaN where T = K."""
        units, basis = group.units, _basis(group)
        assert units.scale is not None
        loadings = (units.scale * point)[:, None] @ basis.back
        pulls, squares = loadings @ basis.rows, units.y**2
        rows = np.broadcast_to(basis.rows, (len(pulls), *basis.rows.shape[-2:]))
        unseen = unseen_exposure(rows, np.asarray(pulls))
        sums = (pulls[:, 0] ** 2 * squares).sum(1) * units.length + unseen[:, 0] * squares.sum(1)
        spare = units.length - len(self.terms)
        variances = sums / np.where(spare > 0, spare, np.nan)
        return np.asarray(np.sqrt(variances))


def _basis(group: UnitGroup) -> Basis:
    assert isinstance(group.regressors, Basis)
    return group.regressors
