"""Groups of options that subcommands share."""

from collections.abc import Callable
from decimal import Decimal

import click

from jaxhq import corrections

Callback = Callable[..., None]  # a command's function, which takes its flags by name
Decorator = Callable[[Callback], Callback]


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator. The help lists them in this order."""

    def apply(function: Callback) -> Callback:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


class NumberList(click.ParamType):
    """Numbers between commas; `0.1:0.9:0.2` is a range that includes its end."""

    name = "list"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[float]:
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
correction = click.option(
    "--correction",
    type=click.Choice([corrections.AUTO, *corrections.NAMES]),
    help="Remove the bias from noise.",
)
auto = click.option(
    "--auto",
    is_flag=True,
    default=None,
    help="Choose the correction and the resampling, unless stated.",
)
auto_resampling = click.option(
    "--resampling", type=click.Choice(["auto"]), help="Choose --block and --common."
)

# For the estimators that have no correction to choose.
only_auto_resampling = together(
    click.option("--auto", is_flag=True, default=None, help="As --resampling auto."),
    auto_resampling,
)


def _pooled(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> str | None:
    """The values of --pooled, as one sum. Commas part terms too, unless a name is in backticks."""
    parts = ([value] if "`" in value else _terms(ctx, param, (value,)) or () for value in values)
    return " + ".join(term for terms in parts for term in terms) if values else None


def _only_one(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> str | None:
    """Click would keep the last of several, in silence."""
    if len(set(values)) > 1:
        raise click.BadParameter(f"it takes one column, and {len(values)} are given")
    return values[0] if values else None


pooled = click.option(
    "--pooled",
    multiple=True,
    metavar="TERMS",
    callback=_pooled,
    help='Regressors with one coefficient for all units, as "age + C(grade)".',
)
cluster = click.option(
    "--cluster",
    multiple=True,
    metavar="COL",
    callback=_only_one,
    help="Each unit's cluster, within which units may be alike.",
)
unit_weights = click.option(
    "--unit-weights",
    multiple=True,
    metavar="COL",
    callback=_only_one,
    help="Each unit's weight in the distribution.",
)


def _derived(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> dict[str, str] | None:
    """The values of --derived, by name."""
    derived: dict[str, str] = {}
    for value in values:
        name, _, expression = (part.strip() for part in value.partition("="))
        if not name or not expression or expression.startswith("="):
            raise click.BadParameter(f'{value!r} is not NAME=EXPRESSION, as "ratio=a / b" is')
        if name in derived:
            raise click.BadParameter(f"{name!r} is defined twice. Give each its own name")
        derived[name] = expression
    return derived or None


derived = click.option(
    "--derived",
    multiple=True,
    metavar="NAME=EXPRESSION",
    callback=_derived,
    help="A further term, from a unit's coefficients; repeat it for others.",
)


def _moments(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> list[str] | None:
    return [name.strip() for value in values for name in value.split(",")] or None


moments = click.option(
    "--moments",
    multiple=True,
    metavar="A,B,...",
    callback=_moments,
    help="Any of mean, variance, sd and correlation. [default: mean,variance]",
)


def _terms(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    """The values of --terms. A comma within brackets, as in lag(x, 2), is part of a name."""
    terms = []
    for value in values:
        depth, name = 0, ""
        for letter in value + ",":
            depth += (letter in "([") - (letter in ")]")
            if letter == "," and depth <= 0:
                terms.append(name.strip())
                name = ""
            else:
                name += letter
        if name:  # a bracket that never closes
            terms.append(name[:-1])
    return terms or None


terms = click.option(
    "--terms",
    multiple=True,
    metavar="A,B,...",
    callback=_terms,
    help="Report and check only these terms. [default: all]",
)
rearrange = click.option(
    "--rearrange", is_flag=True, default=None, help="Make the curves monotone."
)


def _count_or_word(
    ctx: click.Context, param: click.Parameter, value: str | None
) -> int | str | None:
    return int(value) if value and value.isdecimal() else value


def number_or_word(
    ctx: click.Context, param: click.Parameter, value: str | None
) -> float | str | None:
    try:
        return None if value is None else float(value)
    except ValueError:
        return value


first_step = click.option(
    "--first-step",
    type=click.Choice(["ols", "sd", "autocorrelation"]),
    help="What to estimate for each unit. [default: ols]",
)
resampling = together(
    click.option(
        "--block", metavar="N|auto", callback=_count_or_word, help="Draw periods in blocks."
    ),
    click.option(
        "--common", is_flag=True, default=None, help="Draw the same periods for all units."
    ),
)


def _points(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> list[float] | dict[str, list[float]] | None:
    """The values of --at: one list for all terms, or a list by term."""
    by_term: dict[str, list[float]] = {}
    for term, _, numbers in (value.rpartition("=") for value in values):
        by_term.setdefault(term, []).extend(NumberList().convert(numbers, param, ctx))
    if "" in by_term and len(by_term) > 1:
        raise click.BadParameter("name a term in each, or in none")
    return by_term.get("") or by_term or None


at = click.option(
    "--at",
    multiple=True,
    metavar="[TERM=]LIST",
    callback=_points,
    help="The points, for all terms or for one; repeat it for others. [default: a grid]",
)


def _point(
    ctx: click.Context, param: click.Parameter, values: tuple[str, ...]
) -> dict[str, float] | None:
    """The values of --x-star, by term."""
    point = {}
    for value in values:
        term, _, number = value.rpartition("=")
        point[term] = click.FLOAT(number, param, ctx)
    return point or None


x_star = click.option(
    "--x-star",
    multiple=True,
    metavar="TERM=VALUE",
    callback=_point,
    help="Where units are compared; repeat it for other terms. [default: the means]",
)
checkpoint = click.option(
    "--checkpoint", metavar="FILE", help="Keep the draws here, and resume from it."
)
bootstrap = together(
    click.option("--draws", type=int, help="Bootstrap draws. [default: 999]"),
    click.option("--seed", type=int, help="The seed of the draws. [default: 0]"),
    click.option("--memory", metavar="SIZE", help="The working memory, such as 2GB."),
    click.option(
        "--dtype",
        type=click.Choice(["float32", "float64"]),
        help="Of the refits. [default: float32 on a GPU whose float64 is slow]",
    ),
    click.option(
        "--backend",
        type=click.Choice(["native", "jax"]),
        help="Whose kernels run. [default: native, wherever it can]",
    ),
    click.option(
        "--devices",
        metavar="cpu|gpu|all|N",
        callback=_count_or_word,
        help="Where to run. [default: one GPU, or the CPU for a small job]",
    ),
    click.option("--progress/--no-progress", default=None, help="[default: on long runs]"),
)


source = together(
    click.argument("file"),
    click.argument("formula", required=False),
    click.option(
        "--unit", multiple=True, metavar="COL", help="The column of units; repeat it for several."
    ),
    click.option("--time", metavar="COL", help="The column of periods. [default: row order]"),
    click.option(
        "--time-format",
        metavar="CODES",
        help="How periods are spelled, as %d/%m/%Y, %b-%y or %Y%q. [default: found from the file]",
    ),
    click.option(
        "--where", metavar="CONDITION", help='Use only the rows that meet it, as "year > 1990".'
    ),
    click.option("--min-periods", type=int, help="Leave out units with fewer complete rows."),
    click.option("--weights", metavar="COL", help="The column of row weights."),
    click.option(
        "--wide",
        type=click.Choice(["units", "periods"]),
        help="FILE has a column for each of these. Its cells are called `value`. Periods "
        "across the top are called `period`.",
    ),
    click.option(
        "--regressors",
        metavar="FILE",
        help="A second file with a row for each period, as factors have.",
    ),
    click.option("--regressors-table", metavar="NAME", help="As --table, for that file."),
    click.option(
        "--na-values", multiple=True, metavar="CODES", help="Codes for missing, as -99.99,-999."
    ),
    click.option(
        "--table", metavar="NAME", help="The table, sheet or zip member, by number or name."
    ),
    click.option("--names", metavar="A,B,...", help="Names for the columns."),
    click.option("--sep", help="The separator. [default: found from the file]"),
    click.option("--decimal", help="The decimal mark. [default: found from the file]"),
    click.option("--encoding", help="The encoding. [default: found from the file]"),
)


by = click.option(
    "--by",
    metavar="COL|CONDITION",
    help='Fit groups of units or of periods. A condition such as "year > 1990" makes two.',
)


estimates = together(
    click.option(
        "--estimates", metavar="COLS", help="In place of FORMULA: columns of unit estimates."
    ),
    click.option("--std-errors", metavar="COLS", help="The columns of their standard errors."),
)
