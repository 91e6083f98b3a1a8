"""From a subcommand's files and flags to what an estimator takes."""

from typing import Any

import click

import jaxhq as hq
from jaxhq.cli.options import together

options = together(
    click.argument("file"),
    click.argument("formula"),
    click.option(
        "--unit", multiple=True, required=True, metavar="COL", help="The column of units."
    ),
    click.option("--time", metavar="COL", help="The column of periods. [default: row order]"),
    click.option("--min-periods", type=int, help="Leave out units with fewer complete rows."),
)


def load(given: dict[str, Any]) -> Any:
    """The model. Its options are taken out of `given`."""
    return hq.Panel.from_frame(
        given.pop("formula"),
        hq.read(given.pop("file")),
        unit=given.pop("unit")[0],
        time=given.pop("time", None),
        min_periods=given.pop("min_periods", None),
    )
