"""`jaxhq coverage`: how a subcommand fares on the user's own panel."""

import click

import jaxhq as hq
from jaxhq.cli import inputs, options, outputs
from jaxhq.cli.flags import Flags
from jaxhq.cli.table_writers import WRITERS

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
    options.design, options.auto, options.correction, options.auto_resampling, options.resampling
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


def _add(name: str, *own: options.Decorator) -> None:
    @coverage.command(name, help=f"The coverage of `jaxhq {name}`, with 95% intervals.")
    @options.together(inputs.options, _PLANTING, options.terms, *own, _CALL, options.bootstrap)
    @outputs.out
    def command(out: str | None, **values: object) -> None:
        flags = Flags(values)
        source = flags.take(inputs.Inputs)
        if out not in (None, "-"):
            files = [file for file in (source.file, source.regressors) if file]
            outputs.check_output(out, WRITERS, files)
        arguments = flags.arguments()
        arguments |= source.load()[0]
        table = hq.coverage(getattr(hq, name), **arguments)
        if out != "-":
            planted = table.attrs
            outputs.echo(
                f"{planted['samples']:,} samples, with a {planted['law']} distribution planted.\n"
            )
            outputs.echo(table.to_string(index=False, float_format="{:.3g}".format))
        if out is not None:
            outputs.write_table(table, out)


_add("quantiles", options.tau, options.method)
_add("distribution", options.at)
_add("moments")
