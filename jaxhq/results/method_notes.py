"""What a result says of its method and its checks, in a summary and under a paper's table."""

from collections.abc import Sequence
from typing import Any

_MAY_MISS = "so the intervals may cover less often than stated."
_CAUTIONS = {
    "bias": f"The estimates may be biased by a good part of a standard error, {_MAY_MISS}",
    "bias_of_contrast": f"Noise in the units' estimates biases these contrasts, {_MAY_MISS}",
    "lagged_outcome": f"A lagged outcome biases each unit's own estimates, {_MAY_MISS}",
    "unit_bias": f"Each unit's own estimate is biased in so short a panel, {_MAY_MISS}",
    "correlation_across_units": "The errors are correlated across units, which the inference "
    "does not allow for.",
    "correlation_over_time": "The errors are correlated over time, which the inference does not "
    "allow for.",
    "dependence": "The errors show dependence that the inference does not allow for.",
    "correlated_shocks": "Common shocks appear to be correlated with the regressors, which would "
    "bias the coefficients.",
    "replication": "The two halves of the periods do not bear out the spread across units, which "
    "may come from shocks that last or from coefficients that drift.",
    "short_halves": "Half of a unit's periods are too few for the jackknife correction.",
    "falling_curve": "The corrected curve is not monotone, a sign that the correction has failed.",
    "negative_variance": "A corrected variance is negative, a sign that the correction has failed.",
    "weak_instruments": f"The instruments are weak in many units, {_MAY_MISS}",
    "weak_beside_pooled": "The instruments are weak net of the fixed effects and pooled terms, "
    f"{_MAY_MISS}",
    "wild_units": "A few units far from the rest make up most of the spread, so a mean or a "
    "variance is not reliable.",
    "unlinked_units": "No fixed effect links some sets of units, so their intercepts cannot be "
    "compared across those sets.",
    "unlike_intercepts": "The groups' intercepts may be those of different levels of a control.",
    "pooled_lag": f"The pooled coefficient of a lagged outcome is biased, {_MAY_MISS}",
    "pooled_bias": "The instruments bias a pooled coefficient, and its standard error counts that.",
    "curved_term": f"A derived term's noise follows its own estimate, {_MAY_MISS}",
    "informing_units": "Some units inform only the fixed effects and pooled terms.",
    "thin_effects": "Few units share each pooled term, so its error adds to each unit's noise.",
    "few_clusters": f"There are few clusters, {_MAY_MISS}",
    "effective_units": f"A few units carry most of the weight, {_MAY_MISS}",
    "no_correlation": "A correlation is left blank where the units may not differ in one of its "
    "two terms.",
    "bias_of_correlation": f"Noise in the units' estimates biases a correlation, {_MAY_MISS}",
    "correlation_beyond_one": "A corrected correlation lies beyond ±1, a sign that the correction "
    "has failed.",
    "unresolved_law": "Quite different distributions of the coefficients fit the data about as "
    f"well, {_MAY_MISS}",
    # Only in results that an earlier release saved.
    "persistent_errors": f"The errors are too persistent to measure their noise, {_MAY_MISS}",
    "law_not_converged": "The fit of the coefficients' distribution did not converge.",
    "signal_share": "Nearly all of the spread in the units' estimates is noise, and the true "
    "coefficients may not differ.",
    "units_beyond": f"Very few units lie beyond the outermost quantile, {_MAY_MISS}",
    "gaps_or_bunching": f"The units' estimates have a gap or bunch near a quantile, {_MAY_MISS}",
    "short_for_blocks": f"Some units are too short for the bootstrap's blocks, {_MAY_MISS}",
    "singular_resamples": f"Some units could not be refitted in some draws, {_MAY_MISS}",
    "unsolved_draws": "Some bootstrap draws had no solution, and are left out.",
    "reordering": f"Noise may have changed the order of the units, {_MAY_MISS}",
    "tied_outcomes": "Many outcomes are tied at a fitted quantile, where inference is invalid.",
    "skewed_errors": "The errors are skewed, which can pass for a gap from luck.",
    "high_leverage": "Some rows have high leverage, which can pass for a gap from luck.",
    "few_blocks": "There are too few periods for any p-value to be small.",
    "discoveries_under_shocks": "Common shocks can make the share of false discoveries in one "
    "sample far greater than its stated rate.",
}
_OTHERWISE = f"A check of the method's assumptions failed, {_MAY_MISS}"

DESIGNS = {
    "stochastic": "Stochastic design: the units are a sample, and the target is their population.",
    "deterministic": "Deterministic design: these units are the whole population; only their "
    "estimates are noisy.",
}


def cautions(facts: dict[str, Any]) -> list[str]:
    """A sentence for each serious check in a result's diagnostics."""
    serious = (name for name, check in facts["checks"].items() if check["serious"])
    return list(dict.fromkeys(_CAUTIONS.get(name, _OTHERWISE) for name in serious))


def dependence_allowed(facts: dict[str, Any]) -> str:
    """Which dependence among the errors the inference allows for, in a word or two."""
    if facts.get("bootstrap") in ("units", "exponential"):
        return "within units"
    kinds = ["across units"] if facts.get("common") else []
    if facts.get("block", 1) > 1 or facts.get("serial"):
        kinds.append("over time")
    if "cluster" in facts and not facts.get("common"):
        return "clusters and time" if kinds else "within clusters"
    return "units and time" if len(kinds) == 2 else "".join(kinds) or "no"


_CORRECTIONS = {
    None: "no correction",
    "deconvolution": "deconvolution",
    "jackknife": "the half-panel jackknife",
    "analytic": "the analytic correction",
}
_BOOTSTRAPS = {
    "units": "a bootstrap of units",
    "exponential": "a bootstrap of the units' weights",
    "time": "a bootstrap of periods",
    "both": "a bootstrap of units and periods",
}
# By what `dependence_allowed` gives.
_ERRORS = {
    "no": "independent errors",
    "units and time": "errors correlated across units and over time",
    "clusters and time": "errors correlated within clusters and over time",
}


def method_line(method: str, facts: dict[str, Any]) -> str:
    """The correction and the resampling, and which of them the data chose."""
    allowed = dependence_allowed(facts)
    parts = {"resampling": _ERRORS.get(allowed, f"errors correlated {allowed}")}
    if facts["draws"] and facts.get("bootstrap") in _BOOTSTRAPS:
        drawn = _BOOTSTRAPS[facts["bootstrap"]]
        independent = allowed in ("no", "within units")
        parts["resampling"] = drawn if independent else f"{drawn}, for {parts['resampling']}"
    if method != "luck":  # which has nothing to correct
        parts = {"correction": _CORRECTIONS[facts.get("correction")], **parts}
    chosen = [words for name, words in parts.items() if name in facts.get("chosen", ())]
    stated = [words for words in parts.values() if words not in chosen]
    sentences = {"Chosen from the data": chosen, "Method": stated}
    return " ".join(f"{head}: {'; '.join(own)}." for head, own in sentences.items() if own)


def has_passed(name: str, check: dict[str, Any]) -> bool:
    """Results from earlier releases lack `passed`, and there a low signal share need not warn."""
    return bool(check.get("passed", not check["serious"] and name != "signal_share"))


def checks_line(facts: dict[str, Any]) -> str:
    """How many checks passed, with the figure of the one that uses no model."""
    passed = [name for name, check in facts["checks"].items() if has_passed(name, check)]
    groups = facts.get("groups", {"": facts}).values()
    by_term = [found for own in groups for found in own.get("replication", {}).values()]
    shares = [found["share"] for found in by_term if found and found["share"] is not None]
    if "replication" in passed and shares:
        span = " to ".join(dict.fromkeys(f"{share:z.0%}" for share in (min(shares), max(shares))))
        others = f" and {len(passed) - 1} more" if len(passed) > 1 else ""
        # Then the reported variance leans on the halves, so a share near 100% is to be expected.
        leans = any(own.get("noise_from_halves") for own in groups)
        shown = f"{span}, noise from the halves" if leans else f"{span} in both halves"
        return f"Checks passed: replication ({shown}){others}."
    line = f"Checks passed: {len(passed)}." if passed else "No other check applies."
    if facts["checks"].get("replication", {"serious": True})["serious"]:
        return line
    if by_term and all(by_term):
        return f"{line} Replication is inconclusive."
    return f"{line} Replication was {'only partly' if any(by_term) else 'not'} checked."


def in_a_list(parts: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
