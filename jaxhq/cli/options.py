"""Groups of options that subcommands share."""

from collections.abc import Callable
from decimal import Decimal
from typing import Any

import click

Decorator = Callable[[Any], Any]


def together(*decorators: Decorator) -> Decorator:
    def apply(function: Any) -> Any:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


class NumberList(click.ParamType):
    """Numbers between commas; `0.1:0.9:0.2` is a range that includes its end."""

    name = "list"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        numbers: list[float] = []
        try:
            for part in str(value).split(","):
                if ":" not in part:
                    numbers.append(float(part))
                    continue
                start, stop, step = map(Decimal, part.split(":"))
                count = int((stop - start) // step) + 1
                if not 0 < count <= 10**6:
                    raise ValueError
                numbers += [float(start + place * step) for place in range(count)]
        except (ValueError, ArithmeticError):
            self.fail(f"{value!r} is not a list such as 0.1,0.5,0.9 or a range such as 0.1:0.9:0.1")
        return numbers


tau = click.option(
    "--tau", type=NumberList(), help="Levels, as 0.1,0.5,0.9 or 0.01:0.99:0.01. [default: deciles]"
)
method = click.option(
    "--method",
    type=click.Choice(["inverted_cdf", "hazen", "linear"]),
    help="The quantile rule. [default: inverted_cdf]",
)
design = click.option(
    "--design",
    type=click.Choice(["stochastic", "deterministic", "both", "sqb", "cdqb"], case_sensitive=False),
    help="Whether the units are a sample or the whole population. [default: all that apply]",
)
bootstrap = together(
    click.option("--draws", type=int, help="Bootstrap draws. [default: 999]"),
    click.option("--seed", type=int, help="The seed of the draws. [default: 0]"),
    click.option("--memory", metavar="SIZE", help="The bootstrap's working memory, such as 2GB."),
    click.option("--progress/--no-progress", default=None, help="[default: on long runs]"),
)
