"""How periods are drawn."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jaxhq.advice import Remedy
from jaxhq.errors import InputError, check_count


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """How the bootstrap draws periods. By default singly, and apart for each unit.

    Parameters
    ----------
    block : int or "auto"
        Draw circular blocks of this many periods, for errors that are correlated over time.
        ``"auto"`` picks the length from the residuals.
    common : bool
        Give all units the same drawn periods, for shocks that hit them together.

    Deconvolution draws no periods. For it, any block but 1 says that errors are correlated over
    time, and `common` that shocks are common.

    Examples
    --------
    >>> import jaxhq as hq
    >>> hq.Resampling(block="auto", common=True)
    Resampling(block='auto', common=True)
    """

    block: int | str = 1
    common: bool = False

    def __post_init__(self) -> None:
        if self.block != "auto":
            check_count('block, unless it is "auto",', self.block, 1)
        if not isinstance(self.common, bool | np.bool_):
            raise InputError(f"common must be True or False, not {self.common!r}.")


class Scheme(NamedTuple):
    """A `Resampling` whose block length is settled."""

    block_length: int = 1
    common: bool = False
    serial: bool = False  # whether blocks were asked for, even if their best length is one

    @property
    def dependent(self) -> bool:
        return self.common or self.block_length > 1

    def remedy(self, **changes: int | str | bool) -> Remedy:
        """The argument that asks for this scheme with `changes`, and so loses nothing of it."""
        fields: dict[str, int | str | bool] = {}
        if self.serial:
            fields["block"] = self.block_length if self.block_length > 1 else "auto"
        if self.common:
            fields["common"] = True
        return {"resampling": fields | changes}

    def notes(self) -> list[str]:
        """For a method that draws periods."""
        ways = []
        if self.block_length > 1:
            ways.append(f"in blocks of {self.block_length}")
        if self.common:
            ways.append("alike for all units")
        if not ways:
            return []
        return [f"Periods are drawn {' and '.join(ways)}; these intervals rest on simulation."]

    def allowances(self) -> list[str]:
        """The notes of a method that draws none."""
        kinds = []
        if self.common:
            kinds.append("common shocks")
        if self.serial:
            kinds.append("correlation over time")
        return [f"The intervals allow for {' and '.join(kinds)}."] if kinds else []


# A dict holds the fields of a `Resampling`, as a check's remedy does. The one word is "auto".
ResamplingLike: TypeAlias = Resampling | Mapping[str, int | str | bool] | str | None


def check_resampling(resampling: ResamplingLike) -> Resampling | None:
    """None where the choice is left to the data."""
    if isinstance(resampling, str) and resampling == "auto":
        return None
    if isinstance(resampling, Mapping) and set(resampling) <= {"block", "common"}:
        common = cast(bool, resampling.get("common", False))
        resampling = Resampling(block=resampling.get("block", 1), common=common)
    if not isinstance(resampling, Resampling | None):
        raise InputError(f'resampling must be "auto" or hq.Resampling(...), not {resampling!r}.')
    return resampling or Resampling()


def check_plug_in(resampling: Resampling, draws: int) -> None:
    if not draws and resampling != Resampling():
        raise InputError(
            "Plug-in standard errors (draws=0) take periods and units as independent. For "
            "dependent data use the bootstrap, with draws=999, say."
        )


def check_block(block_length: int, periods: float, otherwise: str = "") -> None:
    """`periods` is a typical unit's; `otherwise` names one more cure."""
    if block_length > max(periods / 2, 1):
        raise InputError(
            f"block={block_length} is more than half of a typical unit's {periods:.4g} periods, so "
            f"the draws would hardly differ. Use a shorter one{otherwise}."
        )
