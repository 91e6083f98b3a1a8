"""How a panel's rows are stored: padded tensors, one for each group of similar lengths."""

from typing import NamedTuple

import numpy as np

# Units longer than this draw their periods by another rule, so no group spans it.
LONG = 1024
SHARING = 100_000  # rows, from which a shared factorisation is worth a group's compilation


class Group(NamedTuple):
    """n units, in the panel's order. Each one's rows come first, in time order; zeros follow."""

    units: np.ndarray  # (n,) places among the panel's units
    lengths: np.ndarray  # (n,)
    y: np.ndarray  # (n, T)
    x: np.ndarray | None  # (n, T, K); None where regressors are common to all units
    periods: np.ndarray | None  # (n, T) places in the calendar; None where they are 0 to T - 1

    def select(self, rows: slice | np.ndarray) -> "Group":
        return Group(*(None if array is None else array[rows] for array in self))  # type: ignore[arg-type]

    @property
    def observed(self) -> np.ndarray:
        """(n, T): True for a row, False for padding."""
        return np.arange(self.y.shape[1]) < self.lengths[:, None]


def group_rows(
    lengths: np.ndarray, period: np.ndarray, y: np.ndarray, x: np.ndarray | None, calendar: int
) -> tuple[Group, ...]:
    """Group rows (R,) that are sorted by unit and period; `lengths` (N,) are all positive."""
    starts = np.cumsum(lengths) - lengths
    groups = []
    # Complete units with common regressors share one factorisation, if they have their own group.
    apart = x is None and (lengths == calendar).sum() * calendar >= SHARING
    spans = (
        [(calendar, calendar), *_spans(lengths[lengths < calendar])] if apart else _spans(lengths)
    )
    for shortest, width in spans:
        units = np.flatnonzero((lengths >= shortest) & (lengths <= width))
        if len(y) == len(units) * width and len(units) == len(lengths):
            padded = [
                a if a is None else a.reshape(-1, width, *a.shape[1:]) for a in (y, x, period)
            ]
        else:
            rows = starts[units, None] + np.arange(width)
            padding = np.arange(width) >= lengths[units, None]
            padded = [a if a is None else a.take(rows, axis=0, mode="clip") for a in (y, x, period)]
            for array in padded:
                if array is not None:
                    array[padding] = 0
        outcome, regressors, places = padded
        assert outcome is not None
        complete = shortest == calendar
        groups.append(
            Group(units, lengths[units], outcome, regressors, None if complete else places)
        )
    return tuple(groups)


def _spans(lengths: np.ndarray) -> list[tuple[int, int]]:
    """The shortest and longest length of each group.

    Padding wastes time and each group compiles anew, so a group may waste a third of its rows.
    """
    spans: list[tuple[int, int]] = []
    rows = waste = 0
    for length, units in zip(
        *(a[::-1] for a in np.unique(lengths, return_counts=True)), strict=True
    ):
        width = spans[-1][1] if spans else 0
        rows, waste = rows + length * units, waste + (width - length) * units
        if spans and waste <= rows / 3 + 8192 and (length > LONG) == (width > LONG):
            spans[-1] = (int(length), width)
        else:
            spans.append((int(length), int(length)))
            rows, waste = length * units, 0
    return spans
