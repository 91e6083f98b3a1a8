"""What a check found, and its remedy as data, which Python and the command line each spell.

A message names an argument or a function through `argument`, `command`, `spell` or `either`. They
ask who is reading, so call them when the message is made: not at import, nor on a worker thread.
"""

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

_AS_FLAGS = ContextVar("as_flags", default=False)
_RENAMED = {"kind": "--plot-kind"}  # every other flag has its argument's name
_NOT_GIVEN = object()


class Check(NamedTuple):
    name: str
    serious: bool  # a serious check warns
    message: str
    remedy: Remedy | None = None  # None where no argument can mend it
    note: bool = False  # it neither warns nor passes: it could not be made, or only informs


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
        return " ".join(_flags(name, value) for name, value in remedy.items())
    return " with ".join(f"{name}={_python(value)}" for name, value in remedy.items())


def with_draws(remedy: Remedy, draws: int) -> Remedy:
    """For a remedy that needs a bootstrap, where the call has so many `draws`."""
    return remedy if draws else {**remedy, "draws": 999}


def either(python: str, command_line: str) -> str:
    """For a cure that is not the same on the command line."""
    return command_line if _AS_FLAGS.get() else python


def argument(name: str, form: str = "{}", *, given: object = _NOT_GIVEN) -> str:
    """An argument's name: `min_periods`, or `--min-periods`.

    Only Python's is put in the `form`, such as "{}=" or "`{}`". A value that is `given` follows
    the name, in Python as its `repr`: `by='size'`, or `--by size`.
    """
    if given is _NOT_GIVEN:
        return either(form.format(name), _flag(name))
    return either(f"{name}={given!r}", _flag(name) + _as_typed(given))


def command(name: str) -> str:
    """A public function's name: `hq.fe_quantreg`, or `jaxhq fe-quantreg`."""
    return either(f"hq.{name}", f"jaxhq {name.replace('_', '-')}")


def _flag(name: str) -> str:
    return _RENAMED.get(name, "--" + name.replace("_", "-"))


def _as_typed(value: object) -> str:
    """What follows a flag. A list may begin with a minus sign, and so is joined to it."""
    if isinstance(value, list):
        return "=" + ",".join(map(str, value))
    plain = isinstance(value, str) and re.fullmatch(r"[\w.,]+", value)
    return f" {value}" if plain else f" {value!r}"


def _python(value: object) -> str:
    if isinstance(value, Mapping):
        fields = ", ".join(f"{name}={_python(field)}" for name, field in value.items())
        return f"hq.Resampling({fields})"
    return f'"{value}"' if isinstance(value, str) else repr(value)


def _flags(name: str, value: object) -> str:
    flag = _flag(name)
    if isinstance(value, Mapping):
        return " ".join(_flags(*field) for field in value.items())
    if value is None or value is False:
        return f"no {flag}"
    if isinstance(value, list):
        return f"{flag} {','.join(map(str, value))}"
    return flag if value is True else f"{flag} {value}"
