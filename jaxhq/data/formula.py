"""A formula's text as terms and factors.

Column names are swapped for tokens before anything is parsed. So any name works, and no text from
the data reaches Python's evaluator.
"""

import keyword
import re
from dataclasses import dataclass

from jaxhq.data.tables import no_column
from jaxhq.errors import InputError

TOKEN = re.compile(r"_col([0-9]+)_")
_STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PIECE = re.compile(
    rf"`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<q>{_STRING})\s*\)|{_STRING}"
    r"|(?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<call>(?=\s*(?:\(|=(?!=))))?"
)


@dataclass(frozen=True)
class Formula:
    """Each factor is a Python expression in which the token _col3_ stands for `names[3]`."""

    names: list[str]
    outcome: str | None
    terms: tuple[tuple[str, ...], ...]  # each a product of factors; () is the intercept

    @classmethod
    def of_all(cls, names: list[str]) -> "Formula":
        """An intercept and every column."""
        return cls(names, None, ((), *((f"_col{i}_",) for i in range(len(names)))))

    @property
    def factors(self) -> list[str]:
        """Those of the right-hand side, each once."""
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    def spell(self, expression: str) -> str:
        """An expression with the columns' own names."""
        return TOKEN.sub(lambda match: self.names[int(match[1])], expression)


def parse(text: object, names: list[str], *, outcome: bool) -> Formula:
    """Parse "y ~ x", or only a right-hand side, over the columns `names`."""
    example = '"y ~ x1 + x2"' if outcome else '"x1 + x2"'
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {example}, not {type(text).__name__}.")
    code = _tokenise(text, names)
    left, tilde, right = _outermost(code).rpartition("~")
    if outcome and not left.strip():
        raise InputError(f"The formula {text!r} needs an outcome and a ~, as in {example}.")
    if "~" in left or (left.strip() and not outcome):
        wanted = "one ~" if outcome else "only a right-hand side"
        raise InputError(f"The formula {text!r} must have {wanted}, as in {example}.")
    if "|" in left + right:
        raise InputError(
            f"The formula {text!r} has a | part, for fixed effects or instruments. Remove it: "
            "each unit already has its own coefficients."
        )
    # Formula algebra would read each of these, in silence, as something else.
    if re.search(r"[-+*/:^]", left):
        raise InputError(
            f"The formula {text!r} must have one outcome. Fit several one at a time, and put "
            "arithmetic inside I(), as in I(y - rf)."
        )
    if re.search(r"(_col[0-9]+_|#)\s*(\*\*|\^)", right):
        raise InputError(f"In {text!r}, write a power inside I(), as in I(x**2).")
    formula = Formula(names, None, _terms(code[len(left + tilde) :], text))
    if not right.strip() or not formula.terms:
        raise InputError(
            f"The formula {text!r} has no terms. For a mean alone, its right side is 1."
        )
    written = code[len(left + tilde) :]
    for match in re.finditer(r"-\s*(_col[0-9]+_|[\w.]*#+)", right):
        if written.count(token := written[slice(*match.span(1))]) == 1:
            raise InputError(
                f"In {text!r}, the minus sign removes the term {formula.spell(token)!r}, which is "
                "not there. To subtract, write I(a - b)."
            )
    if not outcome:
        return formula
    outcomes = [term for term in _terms(code[: len(left)], text) if term]
    if len(outcomes) != 1 or len(outcomes[0]) != 1:
        raise InputError(f"The formula {text!r} must have one outcome, as in {example}.")
    return Formula(names, outcomes[0][0], formula.terms)


def _tokenise(text: str, names: list[str]) -> str:
    places = {name: place for place, name in enumerate(names)}
    bare = re.sub(rf"`[^`]*`|{_STRING}", "``", text)
    for name in names:
        spaced = name in bare and re.fullmatch(r"[^\W\d][\w.]*(?:(?:-| +)[\w.]+)+", name)
        if spaced and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise InputError(f"In a formula, write the column {name!r} in backticks: `{name}`.")

    def swap(match: re.Match[str]) -> str:
        name = match["quoted"] if match["q"] is None else match["q"][1:-1]
        if name is not None:
            if name not in places:
                raise no_column(name, names)
            return f"_col{places[name]}_"
        if (name := match["name"]) is None:
            return match[0]
        if name in places and match["call"] is None:
            return f"_col{places[name]}_"
        root, dot, rest = name.partition(".")
        if dot and root in ("np", "contr"):
            return name
        if dot and root in places:
            return f"_col{places[root]}_.{rest}"
        known = keyword.iskeyword(name) or name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
        if match["call"] is None and not known and name not in ("int", "float", "str", "bool"):
            raise no_column(name, names)
        return name

    return _PIECE.sub(swap, text)


def _outermost(code: str) -> str:
    """The formula's own algebra: `code` with its strings and its calls' arguments blanked."""
    code = re.sub(_STRING, lambda match: "'" * len(match[0]), code)
    inside: list[bool] = []
    shown = []
    for i, char in enumerate(code):
        if char in "([{":
            inside.append(char != "(" or bool(re.search(r"\w\s*$", code[max(i - 9, 0) : i])))
        shown.append("#" if any(inside) else char)
        if char in ")]}" and inside:
            inside.pop()
    return "".join(shown)


def _terms(code: str, text: str) -> tuple[tuple[str, ...], ...]:
    plain = [part.strip() for part in code.split("+")]
    if all(TOKEN.fullmatch(part) or part == "1" for part in plain):  # spares a slow import
        return ((), *((part,) for part in dict.fromkeys(plain) if part != "1"))

    import formulaic
    from formulaic.errors import FormulaicError

    if re.search(r"(?<![\w.)#])\.(?![\w.])", _outermost(code)):
        raise InputError(f"In {text!r}, list the regressors: a dot does not stand for them.")
    try:
        terms = [tuple(f.expr for f in term.factors) for term in formulaic.Formula(code)]  # type: ignore[attr-defined]
    except (FormulaicError, SyntaxError, ValueError, AttributeError) as error:
        reason = TOKEN.sub("...", str(getattr(error, "msg", error)).partition("\n")[0]).rstrip(".")
        raise InputError(
            f"The formula {text!r} cannot be read: {reason}. Check its brackets and operators, "
            "and put unusual column names in backticks."
        ) from None
    for term in terms:
        if term != ("1",) and not all(TOKEN.search(factor) for factor in term):
            raise InputError(
                f"In {text!r}, each term must use a column. To rescale one, write I(2 * x)."
            )
    return tuple(() if term == ("1",) else term for term in terms)
