"""The two designs, and how periods are drawn: as `resampling` states, or as the data suggest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from jaxhq.advice import Remedy, spell
from jaxhq.dependence.measure import Dependence
from jaxhq.errors import InputError, check_choice, check_count
from jaxhq.first_step.fits import UnitFits

# The units are a sample (stochastic), or the whole population (deterministic).
BOTH = ("stochastic", "deterministic")

_BY_NAME: dict[str | None, tuple[str, ...]] = {
    None: BOTH,
    "both": BOTH,
    "stochastic": ("stochastic",),
    "sqb": ("stochastic",),
    "deterministic": ("deterministic",),
    "cdqb": ("deterministic",),
}


def check_designs(design: str | None) -> tuple[str, ...]:
    design = design.lower() if isinstance(design, str) else design
    check_choice("design", design, _BY_NAME)
    return _BY_NAME[design]


@dataclass(frozen=True, kw_only=True)
class Resampling:
    """How the bootstrap draws periods. By default singly, and apart for each unit.

    Blocks leave the plain deterministic intervals a little short: under AR(1) errors of 0.5, their
    uniform band covers 0.89.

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
            check_count("block", self.block, 1, aside='unless it is "auto"')
        if not isinstance(self.common, bool | np.bool_):
            raise InputError(f"common must be True or False, not {self.common!r}.")


class Scheme(NamedTuple):
    """A `Resampling` whose block length is settled."""

    block_length: int = 1
    common: bool = False
    # Whether to allow for correlation over time. Any block but 1 asks for that, even "auto" where
    # the best length is one, and even of deconvolution, which draws no blocks.
    serial: bool = False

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
            f"Plug-in standard errors ({spell({'draws': 0})}) take periods and units as "
            f"independent. For dependent data use the bootstrap, with {spell({'draws': 999})}, "
            "say."
        )


def check_block(block_length: int, periods: float, otherwise: str = "") -> None:
    """`periods` is a typical unit's; `otherwise` names one more cure."""
    if block_length > max(periods / 2, 1):
        raise InputError(
            f"{spell({'block': block_length})} is more than half of a typical unit's "
            f"{periods:.4g} periods, so the draws would hardly differ. Use a shorter "
            f"one{otherwise}."
        )


def stated_scheme(resampling: Resampling, fits: UnitFits, dependence: Dependence) -> Scheme:
    if not fits.raw_data:
        return Scheme()
    if resampling.block == "auto":
        block_length = dependence.scores.block_length(fits.typical_length)
    else:
        block_length = int(resampling.block)
    check_block(block_length, fits.typical_length, f", or {spell({'block': 'auto'})}")
    return Scheme(block_length, bool(resampling.common), serial=resampling.block != 1)


def shown_scheme(fits: UnitFits, dependence: Dependence) -> Scheme:
    """That which allows for all the dependence that the data show."""
    if not dependence.serial:
        return Scheme(1, dependence.common)
    best = dependence.scores.block_length(fits.typical_length)
    return Scheme(max(best, 2), dependence.common, serial=True)


def widest(schemes: list[Scheme], groups: list[UnitFits]) -> Scheme:
    """One scheme for all `groups`, which allows for what any of their own does.

    Its blocks are no longer than the shortest group can take.
    """
    if len(schemes) == 1:
        return schemes[0]
    most = max(min(fits.typical_length for fits in groups) / 2, 1)
    length = int(min(max(scheme.block_length for scheme in schemes), most))
    return Scheme(length, any(s.common for s in schemes), any(s.serial for s in schemes))


def choose_resampling(
    shown: Scheme, accepts: Callable[[Resampling], bool]
) -> tuple[Resampling, str]:
    """As much of the dependence `shown` as the call's other arguments accept, and the reason."""
    kinds = []
    if shown.common:
        kinds.append("across units")
    if shown.serial:
        kinds.append("over time")
    if not kinds:
        return Resampling(), "the residuals show no dependence"
    reason = f"the residuals are correlated {' and '.join(kinds)}"
    whole = Resampling(block=shown.block_length, common=shown.common)
    if accepts(whole):
        return whole, reason
    part = Resampling(common=shown.common)
    reason = f"the call's other arguments support no more, although {reason}"
    return part if accepts(part) else Resampling(), reason
