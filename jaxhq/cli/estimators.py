"""A subcommand for each estimator."""

from dataclasses import fields
from typing import Any

import click

import jaxhq as hq
from jaxhq.cli import inputs, options, outputs


def _taken(given: dict[str, Any], kind: Any) -> Any:
    """A `kind` from those of its fields that are in `given`, which loses them; or None."""
    settings = {f.name: given.pop(f.name) for f in fields(kind) if f.name in given}
    return kind(**settings) if settings else None


def _subcommand(name: str, summary: str, *own: options.Decorator) -> click.Command:
    @click.command(name.replace("_", "-"), help=summary)
    @options.together(inputs.options, *own, options.bootstrap, outputs.options)
    def command(**flags: Any) -> None:
        # What the user left out takes the library's default.
        given = {flag: value for flag, value in flags.items() if value not in (None, ())}
        source = _taken(given, inputs.Inputs)
        wanted = _taken(given, outputs.Outputs) or outputs.Outputs()
        wanted.check([source.file, source.regressors], bootstrap=given.get("draws") != 0)
        for argument, kind in (("compute", hq.Compute), ("resampling", hq.Resampling)):
            if settings := _taken(given, kind):
                given[argument] = settings
        model, _ = source.load()
        wanted.deliver(getattr(hq, name)(model, **given))

    return command


_OF_ESTIMATES = (inputs.estimates, options.design, options.correction, options.first_step)

COMMANDS = [
    _subcommand(
        "quantiles",
        """Quantiles across units of each unit's own coefficients.

        \b
        jaxhq quantiles growth.csv "gdp ~ capital + labour" --unit country --time year
        jaxhq quantiles returns.csv "I(value - RF) ~ MktRF" --regressors factors.csv
        jaxhq quantiles gdp.csv "diff(log(value)) ~ 1" --wide periods --unit country
        """,
        options.tau,
        options.method,
        *_OF_ESTIMATES,
        options.rearrange,
    ),
    _subcommand(
        "distribution",
        """The share of units whose coefficient is at most each point.

        \b
        jaxhq distribution funds.csv "ret ~ market" --unit fund --time month --at 0
        """,
        options.at,
        *_OF_ESTIMATES,
        options.rearrange,
    ),
    _subcommand(
        "moments",
        """The mean and the variance of the coefficients across units.

        \b
        jaxhq moments alphas.csv --estimates alpha --std-errors se --correction analytic
        """,
        *_OF_ESTIMATES,
    ),
]
