"""The package's error and warnings, with helpers for their messages and for common checks."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral

from jaxhq.advice import argument

_SUBJECT = ContextVar("subject", default="")
_HELD: ContextVar[list[Warning] | None] = ContextVar("held", default=None)


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the cure."""


class DataWarning(UserWarning):
    """Some data were left out or reinterpreted."""


class InferenceWarning(UserWarning):
    """An interval should not be trusted."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, and point at the user's own line."""
    if (held := _HELD.get()) is not None:
        held.append(category(_SUBJECT.get() + message))
        return
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(_SUBJECT.get() + message, category, stacklevel=level)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Within this block, the package's warnings go to the list, and not to the user.

    It holds those of this thread alone, whereas `warnings.catch_warnings` takes every thread's.
    """
    held: list[Warning] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


@contextmanager
def about(subject: str | None) -> Iterator[None]:
    """Within this block, warnings and errors begin with `subject`, if there is one."""
    if subject is None:
        yield
        return
    token = _SUBJECT.set(f"{subject}: ")
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__
    finally:
        _SUBJECT.reset(token)


def closest(name: object, known: Iterable[object]) -> list[object]:
    """The one of the `known` names that `name` may be a slip for, or none."""
    names = _by_folded_name(known)
    return [names[close] for close in difflib.get_close_matches(str(name).casefold(), names, n=1)]


def _by_folded_name(known: Iterable[object]) -> dict[str, object]:
    return {str(candidate).casefold(): candidate for candidate in known}


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence that suggests the closest of the `known` names, or lists them."""
    names = _by_folded_name(known).values()
    if close := closest(name, names):
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {some(names, 12)}."


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few of `items`, for a message."""
    listed = list(items)
    shown = ", ".join(repr(item) if isinstance(item, str) else str(item) for item in listed[:most])
    if len(listed) > most:
        return f"{shown} and {len(listed) - most:,} more"
    return shown


def counted(count: int, noun: str) -> str:
    """A count with its noun, for a message: "1 row", "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def check_choice(name: str, value: object, choices: Iterable[str | None]) -> None:
    """Refuse an argument that is not one of `choices`."""
    allowed = tuple(choices)
    if not (value is None or isinstance(value, str)) or value not in allowed:
        raise InputError(
            f"{argument(name, given=value)} is not known. Choose from {some(allowed, 12)}."
        )


def check_count(
    name: str, value: object, least: int, most: int | None = None, aside: str = ""
) -> int:
    """Refuse an argument that is not a whole number in range. Any `aside` follows its name."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= least and (most is None or count <= most):
            return count
    span = f"of {least:,} or more" if most is None else f"from {least:,} to {most:,}"
    subject = f"{argument(name)}, {aside}," if aside else argument(name)
    raise InputError(f"{subject} must be a whole number {span}, not {value!r}.")
