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
        other = given.get("characteristics")
        files = [source.file, source.regressors, other, given.get("checkpoint")]
        wanted.check(files, bootstrap=given.get("draws") != 0)
        for argument, kind in (("compute", hq.Compute), ("resampling", hq.Resampling)):
            if settings := _taken(given, kind):
                given[argument] = settings
        model, table = source.load()
        if "given" in given:
            given["characteristics"] = source.read_other(other) if other else table
        wanted.deliver(getattr(hq, name)(model, **given))

    return command


_OF_ESTIMATES = (
    inputs.estimates,
    options.design,
    options.correction,
    options.first_step,
    options.resampling,
)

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
    _subcommand(
        "conditional_quantiles",
        """Quantiles of the unit coefficients, given the units' characteristics.

        \b
        jaxhq conditional-quantiles states.csv "y ~ x" --unit state --given "C(region)"
        """,
        click.option("--given", required=True, help='Characteristics, as "size + age".'),
        click.option("--characteristics", metavar="FILE", help="A table by unit, if not in FILE."),
        options.tau,
        inputs.estimates,
        options.first_step,
        options.resampling,
    ),
    _subcommand(
        "rank_coefficients",
        """The coefficients of the unit at each rank of the fitted outcome.

        \b
        jaxhq rank-coefficients oil.dta "y ~ oil" --unit country --x-star oil=0 --sets sets.csv
        """,
        options.tau,
        options.x_star,
        click.option(
            "--bootstrap", type=click.Choice(["units", "exponential"]), help="[default: units]"
        ),
        click.option("--m", type=int, help="Units a draw. [default: all]"),
        click.option(
            "--sets", metavar="FILE", help="Write the joint confidence sets, as --out does."
        ),
    ),
    _subcommand(
        "fe_quantreg",
        """Quantile regression of the outcome, with unit fixed effects.

        \b
        jaxhq fe-quantreg growth.csv "gdp ~ capital" --unit country --tau 0.25,0.5,0.75
        """,
        options.tau,
        click.option(
            "--bootstrap", type=click.Choice(["units", "time", "both"]), help="[default: units]"
        ),
        options.resampling,
    ),
]
