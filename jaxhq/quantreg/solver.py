"""What the estimators that solve quantile regressions share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq.advice import Check, either
from jaxhq.engine.run import Engine
from jaxhq.engine.task import Named, Task
from jaxhq.errors import InputError
from jaxhq.kernels import order
from jaxhq.kernels.arrays import AnyArray, namespace
from jaxhq.kernels.backend import Backend
from jaxhq.kernels.interior_point import Part, Solution
from jaxhq.kernels.least_squares import factor
from jaxhq.kernels.random import ATTEMPTS

# The duality gap at which a solve stops, beside the loss.
ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE = 1e-11, 1e-8


class Whitened(NamedTuple):
    x: np.ndarray  # (R, K) orthogonal columns with a mean square of 1
    r_inverse: np.ndarray  # (K, K) takes their coefficients to those of the given columns
    fault: int  # the first column that is collinear with those before it, or -1


class Drawn(NamedTuple):
    solutions: np.ndarray  # (B, ...) of the draws that have one
    checks: list[Check]  # which tell of those that have none
    unsolved: list[int]  # their numbers

    def facts(self) -> dict[str, object]:
        """For the diagnostics."""
        return {"unsolved_draws": self.unsolved} if self.unsolved else {}

    def among(self, draws: np.ndarray) -> np.ndarray:
        """The solutions of these `draws`, which must all have one."""
        return self.solutions[draws - np.searchsorted(self.unsolved, draws)]


NO_DRAWS = Drawn(np.empty(0), [], [])


def whiten(x: np.ndarray) -> Whitened:
    rows = len(x)
    found = factor(np.zeros((1, rows)), x[None], np.array([rows]))
    return Whitened(found.basis[0].T * rows**0.5, found.inverse[0] * rows**0.5, int(found.fault[0]))


def typical_size(deviations: np.ndarray) -> float:
    """A scale that neither outliers nor ties at zero can spoil."""
    sizes = np.abs(deviations[deviations != 0])
    return float(np.median(sizes)) if len(sizes) else 1.0


def at_each_level(
    backend: Backend, parts: list[Part], levels: AnyArray, effects: bool, tolerance: float
) -> Solution:
    """Solutions (Q, ...), one level after another."""
    return backend.map(lambda tau: backend.solve(parts, tau, effects, tolerance), levels)


def kept(slopes: AnyArray, converged: AnyArray, identified: AnyArray) -> Named:
    """What a step keeps of one draw for `bootstrap`."""
    xp = namespace(slopes)
    return {"solutions": slopes, "converged": xp.all(converged), "identified": xp.all(identified)}


def require_convergence(converged: AnyArray, levels: np.ndarray) -> None:
    """`converged` is (..., Q)."""
    if len(failed := levels[~converged.reshape(-1, len(levels)).all(0)]):
        raise InputError(
            f"The quantile regression did not converge at {either('tau=', '--tau ')}{failed[0]:g}. "
            "Look for extreme outliers or nearly collinear regressors, or choose a tau nearer to "
            "the centre."
        )


def bootstrap(
    engine: Engine, task: Callable[[int], Task], draws: int, shortcut: Task | None = None
) -> Drawn:
    """The solutions of `task(attempt)`, whose step returns `kept`.

    A singular resample is drawn again. A draw that has no solution is left out, and reported.
    A `shortcut` is tried first, and `task` makes the draws that it cannot solve.
    """
    if shortcut:
        engine.require_room(task(0), draws)
    each = engine.run(shortcut or task(0), draws).each

    def redo(attempt: int, places: np.ndarray) -> None:
        for name, rows in engine.run(task(attempt), draws, only=places).each.items():
            each[name][places] = rows

    if shortcut and len(unsolved := np.flatnonzero(~(each["identified"] & each["converged"]))):
        redo(0, unsolved)
    for attempt in range(1, ATTEMPTS):
        if not len(singular := np.flatnonzero(~each["identified"])):
            break
        engine.singular["redrawn_resamples"] += len(singular)
        redo(attempt, singular)
    solved = each["identified"] & each["converged"]
    singular_draws, lost = int((~each["identified"]).sum()), int((~solved).sum())
    engine.singular["failed_resamples"] += singular_draws
    message = (
        f"{lost:,} of the {draws:,} draws have no solution and are left out: {singular_draws:,} "
        f"stayed singular, and {lost - singular_draws:,} did not converge. Drop or merge "
        "regressors that rest on a few units or rows, and look for extreme outliers."
    )
    if solved.sum() < 2:
        raise InputError(message)
    checks = [Check("unsolved_draws", True, message)] if lost else []
    return Drawn(each["solutions"][solved], checks, np.flatnonzero(~solved).tolist())


def sandwich_errors(
    x: np.ndarray,
    residuals: np.ndarray,
    level: float,
    r_inverse: np.ndarray,
    group: np.ndarray | None,
    weights: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Powell's kernel standard errors (K,); with a `group` (R,), those of Kato and others.

    With Gaussian kernel weights k_i at the residuals, and each x_i less its group's k-weighted
    mean, the variance is tau (1 - tau) J^-1 (sum w_i^2 x_i x_i') J^-1, where
    J = sum w_i k_i x_i x_i'.
    """
    h = min(order.hall_sheather(np.array([level]), len(x))[0], level / 2, (1 - level) / 2)
    quartiles = np.quantile(residuals, [0.25, 0.75])
    scale = min(residuals.std(), (quartiles[1] - quartiles[0]) / 1.349 or np.inf)
    if not scale:
        return np.zeros(len(r_inverse))
    bandwidth = scale * (scipy.special.ndtri(level + h) - scipy.special.ndtri(level - h))
    kernel = np.exp(-((residuals / bandwidth) ** 2) / 2) / (bandwidth * np.sqrt(2 * np.pi))
    kernel = weights * kernel.clip(1e-200)  # a group far from its quantile still has a mean
    if group is not None:
        sums = np.column_stack([np.bincount(group, kernel * column) for column in x.T])
        x = x - (sums / np.bincount(group, kernel)[:, None])[group]
    influence = (x.T * weights).T @ np.linalg.solve((x.T * kernel) @ x, r_inverse.T)
    return np.sqrt(level * (1 - level) * (influence**2).sum(0))
