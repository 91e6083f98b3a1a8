"""Open a saved result."""

from jaxhq.results.fixed_effects import FixedEffectsResult
from jaxhq.results.ranks import RankResult
from jaxhq.results.result import Result
from jaxhq.results.saving import read_findings
from jaxhq.writing import FilePath

_KINDS: dict[str, type[Result]] = {
    "fe_quantreg": FixedEffectsResult,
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
    return _KINDS.get(found.method, Result)(found)
