"""Regressors that are made from past outcomes. They bias each unit's least squares."""

import numpy as np

from jaxhq.data.contents import PanelData

LONGEST_LAG = 12
UNITS_EXAMINED, ROWS_EXAMINED = 12, 100


def lagged_outcomes(panel: PanelData) -> tuple[str, ...]:
    """The terms whose values are a lag of the outcome. They name the cause of a measured bias."""
    follows = _follow_outcome(panel.as_given or panel)
    return tuple(term for term, lag in zip(panel.terms, follows, strict=True) if lag)


def _follow_outcome(panel: PanelData) -> np.ndarray:
    """(K,) whether each regressor is a lag of the outcome, or of its level, whatever its name."""
    found = np.zeros(len(panel.terms), bool)
    if panel.common_x is not None or not panel.groups:  # then none is a unit's own past
        return found
    group = max(panel.groups, key=lambda group: group.y.size)
    group = group.select(slice(None, None, -(-len(group.units) // UNITS_EXAMINED)))
    y, observed = group.y[:, :ROWS_EXAMINED], group.observed[:, :ROWS_EXAMINED]
    periods = group.places_in_calendar[:, :ROWS_EXAMINED]
    # Changes are compared, so that a shared trend does not count.
    steps = np.diff(panel.regressors(group)[:, :ROWS_EXAMINED].transpose(2, 0, 1))  # (K, n, T - 1)
    for lag in range(1, min(LONGEST_LAG, y.shape[1] - 2) + 1):
        unbroken = periods[:, lag + 1 :] - periods[:, : -lag - 1] == lag + 1
        rows = unbroken & observed[:, lag + 1 :]
        if rows.sum() >= 10:
            later = steps[..., lag:].reshape(len(steps), -1).compress(rows.ravel(), axis=1)
            earlier = np.stack([np.diff(y)[:, :-lag][rows], y[:, 1:-lag][rows]])
            found |= (np.abs(_directions(later) @ _directions(earlier).T) > 0.9999).any(1)
    return found


@np.errstate(all="ignore")
def _directions(series: np.ndarray) -> np.ndarray:
    """Each row (K, R) centred and of length one, so that their products are correlations."""
    centred = series - series.mean(1, keepdims=True)
    lengths = np.sqrt(np.vecdot(centred, centred))
    # A trend's steps are all alike, and so are those of any smooth outcome.
    varies = lengths > 1e-6 * np.abs(series).max(1) * np.sqrt(series.shape[1])
    return np.asarray(centred * np.where(varies, 1 / lengths, 0)[:, None])
