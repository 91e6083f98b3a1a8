"""The rows of `hq.moments` that have a range: standard deviations and correlations.

Findings hold each on the scale where its error is near normal: a standard deviation as its
variance, and a correlation as a ratio that may lie beyond ±1. They are brought into their range
only when they are shown. A correlation that does not exist is NaN.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxhq.results.findings import Findings, student_factor

MEAN, VARIANCE, SD, CORRELATION = NAMES = ("mean", "variance", "sd", "correlation")


class Pairs(NamedTuple):
    """One group's correlations, of P pairs of terms."""

    terms: Sequence[tuple[str, str]]  # (P,)
    estimate: np.ndarray  # (P,)
    bias: np.ndarray  # (P,) from noise, where nothing corrects it
    replicates: Mapping[str, np.ndarray]  # (B, P) by design
    std_errors: Mapping[str, np.ndarray]  # (P,) by design, with Student's factor
    freedom: Mapping[str, np.ndarray]  # (P,) by design


def with_moments(found: Findings, names: Sequence[str], groups: Sequence[Pairs]) -> Findings:
    """From findings of means and variances, those of the moments `names`, in that order."""
    keys, terms = found.keys, list(found.keys["term"].unique())
    group = pd.factorize(keys["group"])[0] if "group" in keys else np.zeros(len(keys), int)
    means, variances = (np.flatnonzero(keys["moment"] == name) for name in (MEAN, VARIANCE))
    # Each new row is made from an old one, and a correlation's then takes its pair's numbers.
    planned = []
    for rank, name in enumerate(names):
        for row in means if name == MEAN else variances:
            term = keys["term"].iat[row]
            for other in [t for t in terms if t != term] if name == CORRELATION else [term]:
                planned.append((terms.index(term), group[row], rank, terms.index(other), row))
    firsts, owners, ranks, seconds, rows = np.array(sorted(planned)).T
    moments = np.array(names, object)[ranks]

    def copied(array: np.ndarray | None) -> np.ndarray | None:
        return None if array is None else array[rows]

    found = replace(
        found,
        keys=keys.iloc[rows].reset_index(drop=True),
        estimate=found.estimate[rows],
        replicates=found.replicates[:, rows],
        std_error=copied(found.std_error),
        noise_bias=copied(found.noise_bias),
        freedom=copied(found.freedom),
    )
    for row in np.flatnonzero(moments == CORRELATION):
        pair = tuple(terms[place] for place in sorted((firsts[row], seconds[row])))
        _fill(found, int(row), groups[owners[row]], groups[owners[row]].terms.index(pair))
        moments[row] = f"{CORRELATION} with {terms[seconds[row]]}"
    return replace(found, keys=found.keys.assign(moment=pd.Series(list(moments))))


def _fill(found: Findings, row: int, pairs: Pairs, pair: int) -> None:
    design = found.keys["design"].iat[row]
    found.estimate[row] = pairs.estimate[pair]
    if len(found.replicates):
        found.replicates[:, row] = pairs.replicates[design][:, pair]
    if found.std_error is not None:
        found.std_error[row] = pairs.std_errors[design][pair]
    if found.noise_bias is not None:
        found.noise_bias[row] = pairs.bias[pair]
    if found.freedom is not None:
        found.freedom[row] = pairs.freedom[design][pair]
        if found.std_error is not None and found.diagnostics.get("student"):
            found.std_error[row] /= student_factor(found.freedom[row])


class Ranges(NamedTuple):
    """Of R rows. Those that are not marked as `roots` or `bounded` are shown as they are held."""

    roots: np.ndarray  # (R,) standard deviations
    bounded: np.ndarray  # (R,) correlations

    @classmethod
    def of(cls, found: Findings) -> "Ranges":
        if found.method != "moments":
            return cls(*np.zeros((2, len(found.keys)), bool))
        names = found.keys["moment"]
        return cls((names == SD).to_numpy(), names.str.startswith(CORRELATION).to_numpy(bool))

    def at(self, rows: np.ndarray) -> "Ranges":
        return Ranges(self.roots[rows], self.bounded[rows])

    def nearest(self, held: np.ndarray) -> np.ndarray:
        """The nearest values (..., R) that a variance and a correlation can take."""
        return np.where(self.roots, held.clip(0), np.where(self.bounded, held.clip(-1, 1), held))

    def shown(self, held: np.ndarray) -> np.ndarray:
        """(..., R) on the scale of the rows' names."""
        if not (self.roots | self.bounded).any():
            return held
        return np.where(self.roots, np.sqrt(held.clip(0)), self.nearest(held))

    def std_errors(self, held: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
        """A root's is (√(v + se) - √(v - se)) / 2, which unlike se / 2√v is finite at v = 0."""
        chord = self.shown(held + std_errors) - self.shown(held - std_errors)
        return np.where(self.roots, chord / 2, std_errors)

    def held_null(self, null: float) -> np.ndarray | float:
        return np.where(self.roots, null**2, null) if self.roots.any() else null

    def excludes(self, null: float) -> np.ndarray:
        """(R,) where the `null` is out of range."""
        return (self.roots & (null < 0)) | (self.bounded & (abs(null) > 1))


def as_shown(found: Findings) -> Findings:
    """With the estimates, their replicates and their bias on the scale of the rows' names."""
    ranges = Ranges.of(found)
    if not (ranges.roots | ranges.bounded).any():
        return found
    estimate, bias = ranges.shown(found.estimate), found.noise_bias
    # Replicates move with an estimate that is brought into range, so that they keep their spread.
    moved = found.replicates + (ranges.nearest(found.estimate) - found.estimate)
    return replace(
        found,
        estimate=estimate,
        replicates=ranges.shown(moved),
        noise_bias=None if bias is None else estimate - ranges.shown(found.estimate - bias),
    )
