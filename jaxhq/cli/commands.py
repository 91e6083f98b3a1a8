"""A subcommand for each estimator, and `jaxhq coverage`: from flags to a library call."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import click

import jaxhq as hq
from jaxhq.cli import options, outputs
from jaxhq.errors import InputError

Record = TypeVar("Record")


class _Flags:
    """What the user left out is not here, and so takes the library's default."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.given: dict[str, Any] = {
            flag: value for flag, value in values.items() if value not in (None, ())
        }

    def take(self, kind: type[Record]) -> Record:
        """Remove the flags that are arguments of the class `kind`, and make one of them."""
        names = self.given.keys() & inspect.signature(kind).parameters.keys()
        return kind(**{name: self.given.pop(name) for name in names})

    def arguments(self) -> dict[str, Any]:
        """All the flags that are left."""
        stated = sorted(self.given.keys() & {"block", "common"})
        if stated and "resampling" in self.given:
            raise InputError(f"--resampling auto chooses --{stated[0]} itself. Leave one out.")
        if stated:
            self.given["resampling"] = self.take(hq.Resampling)
        self.given["compute"] = self.take(hq.Compute)
        return self.given


def _subcommand(
    name: str, summary: str, *own: options.Decorator, groups: bool = True
) -> click.Command:
    """The command that runs `hq.<name>`, with its `own` options beside those that all have.

    Without `groups` it has no --by, and no choice of intervals.
    """

    @click.command(name.replace("_", "-"), help=summary)
    @options.together(
        options.source,
        options.by if groups else options.together(),
        options.terms,
        *own,
        options.bootstrap,
        options.checkpoint,
        outputs.options if groups else outputs.plain_options,
    )
    def command(**values: object) -> None:
        from jaxhq.cli.inputs import Inputs
        from jaxhq.results.result import with_facts

        flags = _Flags(values)
        source, wanted = flags.take(Inputs), flags.take(outputs.Outputs)
        other = flags.given.get("characteristics")
        files = [source.file, source.regressors, other, flags.given.get("checkpoint")]
        wanted.check(files, grouped=source.by is not None, bootstrap=flags.given.get("draws") != 0)
        arguments = flags.arguments()
        model, table = source.load()
        if not groups:
            del model["by"]
        if "hypothesis" in arguments:  # --null, where the estimator takes it and not the table
            arguments["null"] = arguments.pop("hypothesis")
        if other:
            arguments["characteristics"] = source.read_other(other, "characteristics_table")
        elif source.characteristics_table:  # another sheet of the one workbook
            arguments["characteristics"] = source.read_other(source.file, "characteristics_table")
        elif name == "conditional_quantiles":
            arguments["characteristics"] = table
        fit = getattr(hq, name)(**model, **arguments)
        wanted.deliver(with_facts(fit, conditions=source.conditions) if source.conditions else fit)

    return command


# The options that quantiles, distribution and moments share.
_OF_ESTIMATES = (
    options.pooled,
    options.derived,
    options.cluster,
    options.unit_weights,
    options.estimates,
    options.design,
    options.auto,
    options.correction,
    options.first_step,
    options.auto_resampling,
    options.resampling,
)

COMMANDS = [
    _subcommand(
        "quantiles",
        """Quantiles across units of each unit's own coefficients.

        \b
        jaxhq quantiles growth.csv "gdp ~ capital + labour" --unit country --time year --auto
        jaxhq quantiles returns.csv "I(value - RF) ~ MktRF" --regressors factors.csv
        jaxhq quantiles gdp.csv "diff(log(value)) ~ 1" --wide periods --unit country
        """,
        options.tau,
        options.method,
        outputs.spread,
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
        """The mean, the spread and the correlations of the coefficients across units.

        \b
        jaxhq moments alphas.csv --estimates alpha --std-errors se --auto
        jaxhq moments pay.csv "wage ~ age" --unit id --time year --moments sd,correlation --auto
        """,
        options.moments,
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
        click.option("--characteristics-table", metavar="NAME", help="As --table, for that file."),
        options.tau,
        outputs.spread,
        options.pooled,
        options.derived,
        options.estimates,
        options.first_step,
        options.only_auto_resampling,
        options.resampling,
    ),
    _subcommand(
        "rank_coefficients",
        """The coefficients of the unit at each rank of the fitted outcome.

        \b
        jaxhq rank-coefficients oil.dta "y ~ oil" --unit country --x-star oil=0 --sets sets.csv
        """,
        options.tau,
        outputs.spread,
        options.pooled,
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
        click.option("--correction", type=click.Choice(["jackknife"]), help="Remove the bias."),
        options.resampling,
        outputs.spread,
    ),
    _subcommand(
        "luck",
        """Test whether the best and worst units are beyond what luck gives.

        \b
        jaxhq luck funds.csv "ret ~ market" --unit fund --time month --terms Intercept
        """,
        click.option(
            "--tau", type=options.NumberList(), help="Levels. [default: far into the tails]"
        ),
        click.option(
            "--null",
            "hypothesis",
            metavar="NUMBER|mean",
            callback=options.number_or_word,
            help="The coefficient with no skill; mean tests that all share one. [default: 0]",
        ),
        options.pooled,
        options.only_auto_resampling,
        options.resampling,
        outputs.uniform,
        groups=False,
    ),
    _subcommand(
        "shrink",
        """Each unit's shrunk coefficient, with its interval and its q-value.

        \b
        jaxhq shrink funds.csv "ret ~ market" --unit fund --time month --out alphas.csv
        """,
        click.option(
            "--null", "hypothesis", type=float, help="The value that q tests. [default: 0]"
        ),
        options.pooled,
        options.derived,
        options.cluster,
        options.estimates,
        options.only_auto_resampling,
        options.resampling,
        groups=False,
    ),
]


_PLANTING = options.together(
    click.option("--samples", type=int, help="Planted panels. [default: 200]"),
    click.option(
        "--law",
        type=click.Choice(["normal", "skewed", "heavy"]),
        help="Of the planted coefficients. [default: normal]",
    ),
    click.option(
        "--signal-share",
        type=float,
        help="Their share in the estimates' variance. [default: the panel's own]",
    ),
)
_CALL = options.together(
    options.pooled,
    options.design,
    options.auto,
    options.correction,
    options.auto_resampling,
    options.resampling,
)


class _QuantilesByDefault(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if args and args[0] not in (*self.commands, *ctx.help_option_names):
            args = ["quantiles", *args]
        return super().parse_args(ctx, args)


@click.group(cls=_QuantilesByDefault)
def coverage() -> None:
    """Plant known coefficients on a panel, and report how often a call's intervals hold them.

    Put `coverage` before the subcommand to be judged. With none, it is `quantiles`.

    \b
    jaxhq coverage quantiles growth.csv "gdp ~ capital" --unit country --time year --auto
    """


def _add_coverage(name: str, *own: options.Decorator) -> None:
    @coverage.command(name, help=f"The coverage of `jaxhq {name}`, with 95% intervals.")
    @options.together(options.source, _PLANTING, options.terms, *own, _CALL, options.bootstrap)
    @outputs.out
    def command(out: str | None, **values: object) -> None:
        from jaxhq.cli.inputs import Inputs
        from jaxhq.results.summary import rows_that_met

        flags = _Flags(values)
        source = flags.take(Inputs)
        if out not in (None, "-"):
            files = [file for file in (source.file, source.regressors) if file]
            outputs.check_output(out, outputs.WRITERS, files)
        arguments = flags.arguments()
        arguments |= source.load()[0]
        table = hq.coverage(getattr(hq, name), **arguments)
        if out != "-":
            planted = table.attrs
            for condition in source.conditions:
                outputs.echo(rows_that_met(condition))
            outputs.echo(
                f"{planted['samples']:,} samples, with a {planted['law']} distribution planted.\n"
            )
            outputs.echo(table.to_string(index=False, float_format="{:.3g}".format))
        if out is not None:
            outputs.write_table(table, out)


_add_coverage("quantiles", options.tau, options.method)
_add_coverage("distribution", options.at)
_add_coverage("moments", options.moments)
