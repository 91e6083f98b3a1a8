"""What a result's method and serious checks mean, for the reader of a paper and not its author."""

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
    return "units and time" if len(kinds) == 2 else "".join(kinds) or "no"
