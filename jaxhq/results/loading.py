"""Open a saved result."""

import warnings
from dataclasses import replace

from jaxhq.io.writing import FilePath
from jaxhq.results.against_luck import LuckResult
from jaxhq.results.ranks import RankResult
from jaxhq.results.result import Differences, FixedEffectsResult, Result
from jaxhq.results.saving import read_findings, refusing_damage
from jaxhq.results.shrunk_units import ShrinkResult

_RESULT_TYPES: dict[str, type[Result]] = {
    "differences": Differences,
    "fe_quantreg": FixedEffectsResult,
    "luck": LuckResult,
    "shrink": ShrinkResult,
    "rank_coefficients": RankResult,
}


def load(path: FilePath) -> Result:
    """Open what a result's `save` wrote, in this release or an earlier one. It runs no code.

    Examples
    --------
    >>> import os, tempfile, jaxhq as hq
    >>> fit = hq.moments(hq.Estimates([1, 2, 3, 4, 5], [0.1] * 5), draws=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(path := os.path.join(folder, "fit.jaxhq"))
    ...     hq.load(path).tidy().equals(fit.tidy())
    True
    """
    found = read_findings(path)
    with refusing_damage(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = _RESULT_TYPES.get(found.method, Result)
        # A few draws show whether the parts fit together, at little cost.
        trial = kind(replace(found, replicates=found.replicates[:50]))
        _ = str(trial), trial.params, trial.unit_estimates, trial.unit_std_errors, trial.dropped
    return kind(found)
