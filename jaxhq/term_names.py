"""Find the term that a user means. A formula's terms are printed with spaces of their own."""

from collections.abc import Iterable


def as_printed(name: str, terms: Iterable[str]) -> str:
    """The one of `terms` that is `name` but for its spaces, or else `name` itself."""
    alike = {term for term in terms if "".join(term.split()) == "".join(str(name).split())}
    return alike.pop() if len(alike) == 1 else name
