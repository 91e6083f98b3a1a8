"""The two designs: the units are a sample (stochastic), or the whole population (deterministic)."""

from jaxhq.errors import check_choice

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
