"""How periods are drawn."""

from dataclasses import dataclass

import numpy as np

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
