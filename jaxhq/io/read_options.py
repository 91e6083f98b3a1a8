"""The arguments of `read`, checked."""

import codecs
from collections.abc import Iterable
from dataclasses import dataclass

from jaxhq.errors import InputError, check_choice
from jaxhq.io.missing_codes import MissingCodes

_SEPARATORS = {r"\t": "\t", "tab": "\t", r"\s+": " "}


@dataclass(frozen=True)
class ReadOptions:
    codes: MissingCodes
    names: list[str] | None
    sep: str | None
    decimal: str | None
    encoding: str | None

    def __post_init__(self) -> None:
        check_choice("decimal", self.decimal, (None, ".", ","))
        if isinstance(self.sep, str):  # as typed in a shell
            object.__setattr__(self, "sep", _SEPARATORS.get(self.sep, self.sep))
        sep = self.sep
        if sep is not None and not (
            isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'
        ):
            raise InputError(f"sep must be one character, such as ';' or ' ', not {sep!r}.")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise InputError(
                    f"encoding={self.encoding!r} is not known. Try 'utf-8' or 'cp1252'."
                ) from None


def check_names(names: Iterable[str] | None) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise InputError(f"names must be a list with a name for each column, not {names!r}.")
    return [str(name) for name in names]
