"""The user's own names for the terms, in tables and in figures."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from jaxhq.errors import InputError, nearest, warn
from jaxhq.term_names import as_printed

Labels: TypeAlias = Mapping[str, str] | None


def check_labels(labels: object, known: Iterable[str]) -> dict[str, str]:
    """One dict may serve a whole paper, so a spare name warns only if it seems a slip."""
    if not isinstance(labels, Mapping | None):
        raise InputError(
            f"labels must be a dict by term, as in {{'x': 'Size'}}, not {labels!r:.60}."
        )
    terms = set(known)
    names = {as_printed(str(term), terms): str(label) for term, label in (labels or {}).items()}
    unlabelled = terms - set(names) - {""}
    for term in sorted(set(names) - terms):
        hint = nearest(term, unlabelled)
        if hint.startswith("Did you mean") or not terms & set(names):
            warn(f"There is no term {term!r} to label. {hint}")
    return names
