"""The corrections, by the name that `correction=` takes."""

from importlib import import_module

from jaxhq.corrections import AUTO, NAMES
from jaxhq.corrections.correction import Correction
from jaxhq.errors import check_choice


def correction_named(name: str | None) -> Correction | None:
    """None where the choice is left to the data."""
    check_choice("correction", name, (None, AUTO, *NAMES))
    if name == AUTO:
        return None
    correction: Correction = import_module(f"jaxhq.corrections.{name or 'none'}").CORRECTION
    return correction
