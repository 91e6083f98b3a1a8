"""The formulas that a linear first step runs on a tile of units, for NumPy and JAX alike."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhq.advice import spell
from jaxhq.first_step.step import (
    HalfEstimates,
    UnitEstimates,
)
from jaxhq.kernels.arrays import namespace
from jaxhq.kernels.least_squares import (
    Factors,
    Halves,
    Influence,
    hc1_errors,
    norm,
)

if TYPE_CHECKING:
    from jaxhq.first_step.linear import LeastSquares

# A robust standard error this far below the usual one is rounding.
NEGLIGIBLE = 1e-9
LARGEST = 1e50  # of a derived term, whose fourth power must stay finite

OVERFLOWS = "its values are so large that the fit overflows"
UNDEFINED = "a derived term has no finite value or slope at its coefficients"
UNDEFINED_IN_A_HALF = "a derived term has no finite value in one half of the periods"
ABSORBED = "the fixed effects absorb a slope of its own, as when no other unit shares them"
UNINSTRUMENTED = (
    "an endogenous term varies, but its instruments are constant or do not predict it at all, so "
    "its rows inform no pooled term either"
)
_OTHERS = (OVERFLOWS, UNINSTRUMENTED, UNDEFINED, UNDEFINED_IN_A_HALF, ABSORBED)


def fault_of(reason: str, factors: Factors) -> int:
    """Its place among the `reasons`."""
    return 2 * factors.basis.shape[1] + _OTHERS.index(reason)


class Solution(NamedTuple):
    """To first order, the estimates' errors are `inverse @ basis` times the rows' errors."""

    estimates: np.ndarray  # (n, M)
    inverse: np.ndarray  # (n, M, K), or (1, M, K) if it depends on common regressors alone
    residuals: np.ndarray  # (n, T), orthogonal to the columns


def _solution(step: "LeastSquares", factors: Factors, y: np.ndarray, x: np.ndarray) -> Solution:
    """With the derived terms."""
    values, inverse, residuals = step.solve(factors, y, x)
    return Solution(step.derived.values(values), step.derived.inverse(values, inverse), residuals)


class Tile(NamedTuple):
    """n units' rows, as a `Bucket` has them."""

    y: np.ndarray
    x: np.ndarray | None
    lengths: np.ndarray
    periods: np.ndarray | None

    def regressors(self, common: np.ndarray | None) -> np.ndarray:
        """(n, T, K), or (1, T, K) where all units have the very same."""
        if self.x is not None:
            return self.x
        assert common is not None
        if self.periods is None:
            return common[None]
        observed = np.arange(self.y.shape[1]) < self.lengths[:, None]
        return common[self.periods] * observed[..., None]


def fit(
    tile: Tile, common: np.ndarray | None, *, step: "LeastSquares", again: bool
) -> tuple[object, ...]:
    """The pass itself: Q, and all that `solve` gives. To solve `again`, the other factors."""
    factors = step.factor(tile.regressors(common))
    rest = factors[1:] if again else None
    return factors.basis, rest, *solve((tile, factors), common, step=step)


def solve(
    part: tuple[Tile, Factors], common: np.ndarray | None, *, step: "LeastSquares"
) -> tuple[np.ndarray, np.ndarray, UnitEstimates]:
    """R⁻¹, the residuals and the estimates, from factors that are already known."""
    (tile, factors), xp = part, namespace(part[0].y)
    values, inverse, residuals = _solution(step, factors, tile.y, tile.regressors(common))
    rows = Influence(tile.lengths, None, factors.basis, inverse, residuals)
    std_errors, seen_errors = hc1_errors(rows)
    residual_sd, sizes = _scales(rows)
    overflows = ~xp.isfinite(residual_sd + values.sum(1))
    fault = xp.where(overflows, fault_of(OVERFLOWS, factors), factors.fault)
    if count := len(step.derived.names):
        undefined = ~(abs(values) + sizes < LARGEST)[:, -count:].all(1)
        others = xp.where(factors.fault < 0, fault_of(UNDEFINED, factors), factors.fault)
        fault = xp.where(undefined, others, fault)
    has_t = ~(seen_errors <= NEGLIGIBLE * sizes * residual_sd[:, None]).any(1)
    return inverse, residuals, UnitEstimates(values, std_errors, seen_errors, fault, has_t)


def fit_halves(
    part: tuple[Tile, np.ndarray], common: np.ndarray | None, *, step: "LeastSquares"
) -> HalfEstimates:
    """Each half by itself, with the other's rows set to zero."""
    (tile, whole_inverse), xp = part, namespace(part[0].y)
    x, first = tile.regressors(common), np.arange(tile.y.shape[1]) < tile.lengths[:, None] // 2
    values, ratios, fault = [], [], xp.full(len(first), -1)
    for inside in (first, ~first):
        own_x = x * inside[: len(x), :, None]
        factors = step.factor(own_x)
        half = _solution(step, factors, tile.y * inside, own_x)
        ratio = (half.inverse**2).sum(2) / norm(whole_inverse) ** 2
        values.append(half.estimates)
        ratios.append(xp.broadcast_to(ratio, half.estimates.shape))
        newly = (fault < 0) & (factors.fault >= 0)
        columns = factors.basis.shape[1]  # instruments that fail count against the last one
        fault = xp.where(newly, columns + factors.fault.clip(max=columns - 1), fault)
        if step.derived.names:
            undefined = (fault < 0) & ~(abs(half.estimates) < LARGEST).all(1)
            fault = xp.where(undefined, fault_of(UNDEFINED_IN_A_HALF, factors), fault)
    return HalfEstimates(xp.stack(values, axis=1), xp.stack(ratios, axis=1), fault)


def dual(part: tuple[Tile, Factors], *, step: "LeastSquares") -> np.ndarray:
    return step.dual(part[1], part[0].regressors(None))


def strength(part: tuple[Tile, tuple[np.ndarray, ...]], *, step: "LeastSquares") -> Any:
    tile, (basis, inverse, residuals) = part
    rows = Influence(tile.lengths, None, basis, inverse, residuals)
    return step.strength(rows, tile.regressors(None))


def split(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2, M) each half's estimate less the whole's, and (n, 3, M) their sums of W²."""
    _, _, shares, loadings, sums = Halves.of(rows)
    moves = np.vecdot(loadings, sums[:, :, None])
    of_halves = np.vecdot(loadings**2, shares[:, :, None])
    factors = np.concatenate([np.vecdot(rows.inverse, rows.inverse)[None], of_halves])
    return moves.swapaxes(0, 1), factors.swapaxes(0, 1)


def _scales(rows: Influence) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' root mean square (n,), and the length (n, M) of each row of R⁻¹."""
    xp = namespace(rows.residuals)
    squares = xp.einsum("nt,nt->n", rows.residuals, rows.residuals)
    return xp.sqrt(squares / rows.lengths), norm(rows.inverse)


def usual_errors(rows: Influence) -> np.ndarray:
    residual_sd, sizes = _scales(rows)
    return sizes * residual_sd[:, None]


def of_order_one(rows: Influence, *, dtype: np.dtype, residuals: bool) -> tuple[Any, ...]:
    """The `residuals`, if they are wanted, and R⁻¹, each over its scale.

    Also the product (n, M) of what was divided out, and which units (n,) have any noise.
    """
    xp, (residual_sd, sizes) = namespace(rows.residuals), _scales(rows)
    inverse = (rows.inverse / xp.where(sizes > 0, sizes, 1)[..., None]).astype(dtype)
    if not residuals:
        return None, inverse, sizes * xp.ones_like(residual_sd)[:, None], residual_sd > 0
    scaled = rows.residuals / xp.where(residual_sd > 0, residual_sd, 1)[:, None]
    return scaled.astype(dtype), inverse, sizes * residual_sd[:, None], residual_sd > 0


def scaled_scores(rows: Influence) -> np.ndarray:
    """(n, M, T) W_mt e_t, with W of length one and e of mean square one."""
    residuals, inverse, *_ = of_order_one(rows, dtype=np.dtype(np.float64), residuals=True)
    return (inverse @ rows.basis) * residuals[:, None]


def reasons(collinear: list[str]) -> list[str]:
    """In the order of the faults, which start with a `collinear` column and one in a half."""
    in_a_half = (
        ", in one half of the periods. The jackknife fits each half apart, and "
        f"{spell({'correction': 'deconvolution'})} does not"
    )
    in_halves = [reason + in_a_half for reason in collinear]
    return [*collinear, *in_halves, *_OTHERS]
