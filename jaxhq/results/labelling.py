"""Which terms a table or a figure shows, and the user's own names for them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from jaxhq.errors import InputError, nearest, some, warn
from jaxhq.term_names import as_printed

Labels: TypeAlias = Mapping[str, str] | None


def chosen_terms(terms: str | Sequence[str] | None, known: list[str], lacking: str) -> list[str]:
    """In the user's order, each once; None takes all. `lacking` begins the error for a stray."""
    if terms is None:
        return known
    wanted = [as_printed(term, known) for term in ([terms] if isinstance(terms, str) else terms)]
    if not wanted:
        raise InputError(f"terms is empty. Choose from {some(known, 12)}.")
    for term in wanted:
        if term not in known:
            raise InputError(f"{lacking} {term!r}. {nearest(term, known)}")
    return list(dict.fromkeys(wanted))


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
