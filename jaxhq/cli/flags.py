"""From the flags that a user gave to the arguments of a library call."""

import inspect
from collections.abc import Mapping
from typing import Any, TypeVar

import jaxhq as hq
from jaxhq.errors import InputError

Record = TypeVar("Record")


class Flags:
    """What the user left out is not here, and so takes the library's default."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.given: dict[str, Any] = {
            flag: value for flag, value in values.items() if value not in (None, ())
        }

    def take(self, kind: type[Record]) -> Record:
        """Remove the flags that are arguments of the class `kind`, and make one of them."""
        names = self.given.keys() & inspect.signature(kind).parameters.keys()
        return kind(**{name: self.given.pop(name) for name in names})

    def arguments(self) -> dict[str, Any]:
        """All the flags that are left."""
        stated = sorted(self.given.keys() & {"block", "common"})
        if stated and "resampling" in self.given:
            raise InputError(f"--resampling auto chooses --{stated[0]} itself. Leave one out.")
        if stated:
            self.given["resampling"] = self.take(hq.Resampling)
        self.given["compute"] = self.take(hq.Compute)
        return self.given
