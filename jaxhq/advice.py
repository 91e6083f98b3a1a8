"""What a check found, and its remedy as data, which Python and the command line each spell."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

# The arguments to change, each with its value: `hq.quantiles(..., **remedy)` follows it.
# A value that is itself a mapping holds the fields of `hq.Resampling`.
Remedy: TypeAlias = Mapping[str, object]

# A bias of this many standard errors takes a 95% interval down to about 90%.
BIAS = 0.65
# Below this share of signal in their variance, the spread of the unit estimates says little.
LEAST_SHARE = 0.2
LUCK_TEST = 'hq.luck with null="mean"'  # of whether the units differ at all

_AS_FLAGS = ContextVar("as_flags", default=False)

_ESTIMATORS = "quantiles|distribution|moments|conditional_quantiles|rank_coefficients|luck|shrink"
_ARGUMENTS = (
    "block|bootstrap|by|characteristics|correction|decimal|design|devices|draws|encoding|given|"
    "interval|memory|names|null|resampling|sep|table|tau|terms|time|unit|weights"
)
_NOT_ENGLISH = "first_step|min_periods|na_values|signal_share|std_errors|x_star"
# Python's names in a message. What stands in single quotes is the user's data, and stays as it is.
_PYTHON = re.compile(
    r"(?P<data>(?<![\w=])'[^']*'|near tau=)"
    rf"|\bhq\.(?P<estimator>{_ESTIMATORS}|coverage|Estimates)\b"
    rf"""|\b(?P<argument>{_ARGUMENTS}|{_NOT_ENGLISH})=(?P<value>"[^"]*"|'[^']*'|\[[^]]*]|-?\w+)?"""
    rf"|\b(?P<bare>{_NOT_ENGLISH})\b"
    rf"|`(?P<quoted>{_ARGUMENTS})`(?!\.$)"
)


class Check(NamedTuple):
    name: str
    serious: bool  # a serious check warns
    message: str
    remedy: Remedy | None = None  # None where no argument can mend it


@contextmanager
def on_the_command_line() -> Iterator[None]:
    """Within this block, messages give their remedies as flags."""
    token = _AS_FLAGS.set(True)
    try:
        yield
    finally:
        _AS_FLAGS.reset(token)


def spell(remedy: Remedy) -> str:
    """A remedy as its reader would type it."""
    if _AS_FLAGS.get():
        return " ".join(_flags(argument, value) for argument, value in remedy.items())
    return " with ".join(f"{argument}={_python(value)}" for argument, value in remedy.items())


def with_draws(remedy: Remedy, draws: int) -> Remedy:
    """For a remedy that needs a bootstrap, where the call has so many `draws`."""
    return remedy if draws else {**remedy, "draws": 999}


def either(python: str, command_line: str) -> str:
    """For a cure that is not the same on the command line."""
    return command_line if _AS_FLAGS.get() else python


def for_the_reader(message: str) -> str:
    """On the command line, a message with flags and subcommands in place of Python's names."""
    return _PYTHON.sub(_respell, message) if _AS_FLAGS.get() else message


def _respell(found: re.Match[str]) -> str:
    if found["data"]:
        return found[0]
    if found[0] == "hq.Estimates":
        return "--estimates"
    if found["estimator"]:
        return f"jaxhq {found['estimator'].replace('_', '-')}"
    flag = "--" + (found["argument"] or found["bare"] or found["quoted"]).replace("_", "-")
    value = found["value"] or ""
    if value.startswith("["):
        return f"{flag}={value[1:-1].replace(' ', '')}"
    if re.fullmatch(r"""(["'])[\w.,]+\1""", value):
        value = value[1:-1]
    return f"{flag} {value}".rstrip()


def _python(value: object) -> str:
    if isinstance(value, Mapping):
        fields = ", ".join(f"{name}={_python(field)}" for name, field in value.items())
        return f"hq.Resampling({fields})"
    return f'"{value}"' if isinstance(value, str) else repr(value)


def _flags(argument: str, value: object) -> str:
    flag = "--" + argument.replace("_", "-")
    if isinstance(value, Mapping):
        return " ".join(_flags(name, field) for name, field in value.items())
    if value is None or value is False:
        return f"no {flag}"
    if isinstance(value, list):
        return f"{flag} {','.join(map(str, value))}"
    return flag if value is True else f"{flag} {value}"
