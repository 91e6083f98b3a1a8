"""How many digits a printed number gets, and how small a printed p-value may be."""

import math

import numpy as np

SMALLEST_P = 0.001


def number_format(estimate: np.ndarray, std_error: np.ndarray) -> str:
    """Enough decimals for three digits of the largest estimate and two of a standard error."""
    sizes = ((np.abs(estimate).max(), 2), (np.median(std_error), 1))
    wanted = [digits - math.floor(math.log10(size)) for size, digits in sizes if 0 < size < np.inf]
    decimals = max(wanted, default=3)
    return f"z.{max(decimals, 0)}f" if -7 < decimals < 8 else "z.3e"


def least_p(draws: int, interval: str) -> float:
    """The smallest p-value that so many draws can show, for an interval of that kind."""
    if not draws or interval == "normal":
        return 0.0
    return (1 if interval == "symmetric" else 2) / (draws + 1)


def p_text(p_value: float, least: float = 0.0) -> str:
    """Such as "0.032", or "<0.005" where the draws cannot show less than `least`."""
    if np.isnan(p_value):
        return "-"
    bound = max(math.ceil(1000 * least - 1e-9) / 1000, SMALLEST_P)
    return f"<{bound:.3f}" if p_value < bound - 1e-12 else f"{p_value:.3f}"


def p_clause(p_value: float, least: float = 0.0) -> str:
    """The same within a sentence: "p = 0.032" or "p < 0.005"."""
    text = p_text(p_value, least)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"
