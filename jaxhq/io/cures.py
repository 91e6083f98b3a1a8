"""Advice on the options of `read`. A command's second file has none, and so needs other cures."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_HAS_OPTIONS = ContextVar("has_options", default=True)
_WITHOUT = {
    "sep": "Save the file as CSV, with as many fields in every row as in the header.",
    "decimal": "To leave no doubt, save the file with no marks between thousands.",
    "encoding": "To leave no doubt, save the file as UTF-8.",
    "names": "Give the file one header row, with a different word for each column.",
}


@contextmanager
def without_options() -> Iterator[None]:
    """Within this block, a cure lies in the file and not in an option."""
    token = _HAS_OPTIONS.set(False)
    try:
        yield
    finally:
        _HAS_OPTIONS.reset(token)


def cure(option: str, advice: str) -> str:
    """The `advice`, which names the `option`; or else what to do to the file."""
    return advice if _HAS_OPTIONS.get() else _WITHOUT[option]
