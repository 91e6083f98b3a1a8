"""A subcommand for each estimator."""

from dataclasses import fields
from typing import Any

import click

import jaxhq as hq
from jaxhq.cli import inputs, options, outputs


def _subcommand(name: str, summary: str, *own: options.Decorator) -> click.Command:
    @click.command(name.replace("_", "-"), help=summary)
    @options.together(inputs.options, *own, options.bootstrap, outputs.options)
    def command(**flags: Any) -> None:
        # What the user left out takes the library's default.
        given = {flag: value for flag, value in flags.items() if value not in (None, ())}
        wanted = outputs.Outputs.take(given, [given["file"]])
        settings = {f.name: given.pop(f.name) for f in fields(hq.Compute) if f.name in given}
        compute = hq.Compute(**settings)
        model = inputs.load(given)
        wanted.deliver(getattr(hq, name)(model, compute=compute, **given))

    return command


COMMANDS = [
    _subcommand(
        "quantiles",
        """Quantiles across units of each unit's own coefficients.

        \b
        jaxhq quantiles growth.csv "gdp ~ capital + labour" --unit country --time year
        """,
        options.tau,
        options.design,
        options.method,
    ),
]
