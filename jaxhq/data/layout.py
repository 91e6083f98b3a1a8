"""How a panel's rows are stored: padded tensors, one for each bucket of similar lengths."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

# Units longer than this draw their periods by another rule, so no bucket spans it.
LONG = 1024
SHARING = 100_000  # rows, from which a shared factorisation is worth a bucket's compilation


class Bucket(NamedTuple):
    """n units, in the panel's order. Each one's rows come first, in time order; zeros follow."""

    units: np.ndarray  # (n,) places among the panel's units
    lengths: np.ndarray  # (n,)
    y: np.ndarray  # (n, T)
    x: np.ndarray | None  # (n, T, K); None where regressors are common to all units
    periods: np.ndarray | None  # (n, T) places in the calendar; None where they are 0 to T - 1
    weights: np.ndarray | None = None  # (n, T)
    controls: np.ndarray | None = None  # (n, T, D) regressors with one coefficient for all units
    levels: np.ndarray | None = None  # (n, T, F) each row's level in each set of fixed effects

    def select(self, rows: slice | np.ndarray) -> "Bucket":
        """Some of the units."""
        return Bucket(
            units=self.units[rows],
            lengths=self.lengths[rows],
            y=self.y[rows],
            x=None if self.x is None else self.x[rows],
            periods=None if self.periods is None else self.periods[rows],
            weights=None if self.weights is None else self.weights[rows],
            controls=None if self.controls is None else self.controls[rows],
            levels=None if self.levels is None else self.levels[rows],
        )

    @property
    def observed(self) -> np.ndarray:
        """(n, T): True for a row, False for padding."""
        return np.arange(self.y.shape[1]) < self.lengths[:, None]

    @property
    def places_in_calendar(self) -> np.ndarray:
        """(n, T), whether or not `periods` is stored."""
        periods = (
            np.arange(self.y.shape[1], dtype=np.int32) if self.periods is None else self.periods
        )
        return np.broadcast_to(periods, self.y.shape)


class _Span(NamedTuple):
    """The lengths that one bucket takes."""

    shortest: int
    longest: int


def bucket_rows(
    lengths: np.ndarray,
    period: np.ndarray,
    y: np.ndarray,
    x: np.ndarray | None,
    calendar: int,
    further: Sequence[np.ndarray | None] = (),
) -> tuple[Bucket, ...]:
    """Put rows (R,) that are sorted by unit and period into buckets.

    `lengths` (N,) are all positive, and `calendar` is the number of periods in the panel.
    `further` has the rows' weights, controls and levels.
    """
    # Complete units with common regressors share one factorisation, if they have their own bucket.
    if x is None and (lengths == calendar).sum() * calendar >= SHARING:
        spans = [_Span(calendar, calendar), *_spans(lengths[lengths < calendar])]
    else:
        spans = _spans(lengths)
    buckets = []
    for span in spans:
        units = np.flatnonzero((lengths >= span.shortest) & (lengths <= span.longest))
        pad = _padder(lengths, units, span.longest)
        periods = None if span.shortest == calendar else period
        others = (None if own is None else pad(own) for own in (x, periods, *further))
        buckets.append(Bucket(units, lengths[units], pad(y), *others))
    return tuple(buckets)


def _padder(
    lengths: np.ndarray, units: np.ndarray, width: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from a column of all rows (R, ...) to those of `units` (n, width, ...)."""
    if len(units) == len(lengths) and (lengths == width).all():  # balanced, so nothing is copied
        return lambda column: column.reshape(-1, width, *column.shape[1:])
    starts = np.cumsum(lengths) - lengths
    rows = starts[units, None] + np.arange(width)
    padding = np.arange(width) >= lengths[units, None]

    def pad(column: np.ndarray) -> np.ndarray:
        padded: np.ndarray = column.take(rows, axis=0, mode="clip")
        padded[padding] = 0
        return padded

    return pad


def _spans(lengths: np.ndarray) -> list[_Span]:
    """Share the lengths out among buckets, from the longest down.

    Padding wastes time and each bucket compiles anew, so a bucket may waste a third of its rows.
    """
    distinct, counts = np.unique(lengths, return_counts=True)
    spans: list[_Span] = []
    rows = waste = 0  # of the last bucket, were it to take this length too
    for length, units in zip(distinct[::-1], counts[::-1], strict=True):
        width = spans[-1].longest if spans else 0
        rows += length * units
        waste += (width - length) * units
        if spans and waste <= rows / 3 + 8192 and (length > LONG) == (width > LONG):
            spans[-1] = _Span(int(length), width)
        else:
            spans.append(_Span(int(length), int(length)))
            rows, waste = length * units, 0
    return spans
