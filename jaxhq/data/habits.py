"""Spellings from R, Stata and other packages, each with the one to use here.

They are looked for only in what cannot be read, so none changes what a formula means.
"""

import ast
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from jaxhq.advice import argument, either
from jaxhq.errors import InputError

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""

# Signs that no formula here can hold.
_SIGNS = {
    r"%in%\s*c\(": "write I(g.isin([1, 2])) for one of several values",
    r"%%|%/%": "write I(x % 2) for a remainder, and I(x // 2) for a quotient",
    r"&&|\|\|": "join comparisons with & or |, each in brackets, as in I((x > 0) & (z > 0))",
    r"!(?!=)|\(\s*not\s": "write I(z == 0) for the opposite of z",
    r"\w#": "write a:b for a product, and a*b for both terms and their product",
    r"(?<![\w.])[0-9]+[bo]?\.(?![eE][-+0-9])[^\W\d]": "write I(g == 1) for one level's dummy",
    r"[=,]\s*(TRUE|FALSE)\b": "write True and False",
    r"\bis\.na\(": "write x.isna() to find missing values",
    r"\w\$\w": "name the column alone, with no table in front",
    r"\b(plm|dplyr|stats|fixest)::": "leave out the package, as in lag(x)",
    r"\b(Entity|Time)Effects\b": (
        'write time effects as in "y ~ x | year". Each unit already has its own intercept'
    ),
    r"\bI\([^(),=<>!]+=(?!=)": "write == to test for equality",
}
_RANGE = r"(?P<first>-?[0-9]+)\s*[:/]\s*(?P<last>-?[0-9]+)"
_STEPS = rf"(?:{_RANGE}|(?P<listed>-?[0-9]+(?:[ ,]+-?[0-9]+)+))"
_TERM = r"(?P<term>(?:[^(),]|\([^()]*\))+)"
# As in R, l(x, 0:2) or lag(x, c(1, 2)); and as in Stata, L(0/2).x.
_SEVERAL_LAGS = (
    rf"\b(?P<way>l|lag|f|lead|d|diff)\({_TERM},\s*(?:\w+\s*=\s*)?"
    rf"(?:c\(|[\[(]|(?=-?[0-9]+\s*:)){_STEPS}",
    rf"\b(?P<way>[lfd])\({_STEPS}\)\.(?P<term>\w+)?",
)
_MOST_SPELLED = 4  # lags, in a hint


@contextmanager
def habits_named(text: object, columns: Iterable[str]) -> Iterator[None]:
    """Where a formula with one of these habits fails, the error gives the spelling here."""
    try:
        yield
    except InputError:
        if isinstance(text, str) and (cure := _cure(text, columns)):
            raise InputError(f"In {text!r}, {cure}.") from None
        raise


def _cure(text: str, columns: Iterable[str]) -> str | None:
    # Strings and the names of columns may hold any sign. Every place stays as it is in `text`.
    odd = [re.escape(name) for name in columns if name in text and re.search(r"\w\W|\W\w", name)]
    code = re.sub("|".join(["`[^`]*`", *odd, STRING]), lambda match: "_" * len(match[0]), text)
    for pattern in _SEVERAL_LAGS:
        if found := re.search(pattern, code, re.IGNORECASE):
            return f"write each lag as a term of its own: {_each_lag(found, text)}"
    if re.search(r"\b[lfd][0-9]*\.\(", code, re.IGNORECASE):
        return "write each lag as a term of its own, as in lag(x) + lag(z)"
    if cure := next((cure for sign, cure in _SIGNS.items() if re.search(sign, code)), None):
        return cure
    algebra = outermost(code)
    if re.search(r"\sif\s", algebra):
        instead = either("filter the table first", f"give it to {argument('where')}")
        return f"leave out the if and its condition, and {instead}"
    # The brackets that hold a comparison, or else its term.
    compares = "(?:[<>]|[=!]=)"
    found = re.search(rf"(?<=\()[^()]*{compares}[^()]*(?=\))", algebra)
    if found := found or re.search(rf"[^+~|]*{compares}[^+~|]*", algebra):
        if re.search(r"&|\)\s*\|\s*\(", algebra) or "|" in found[0]:
            return "put comparisons inside I(), each in brackets, as in I((x > 0) & (z == 1))"
        return f"put the comparison inside I(), as in I({text[slice(*found.span())].strip()})"
    return None


def _each_lag(found: re.Match[str], text: str) -> str:
    term = text[slice(*found.span("term"))].strip() if found["term"] else "x"
    if found["listed"]:
        steps = [int(step) for step in re.findall("-?[0-9]+", found["listed"])]
    else:
        first, last = sorted((int(found["first"]), int(found["last"])))
        steps = list(range(first, min(last, first + _MOST_SPELLED) + 1))
    way = found["way"].lower()
    function, sign = "diff" if way[0] == "d" else "lag", -1 if way in ("f", "lead") else 1
    spelled = {0: term, 1: f"{function}({term})"}
    terms = [spelled.get(sign * step, f"{function}({term}, {sign * step})") for step in steps]
    return " + ".join(terms[:_MOST_SPELLED]) + (" + ..." if len(terms) > _MOST_SPELLED else "")


def outermost(code: str) -> str:
    """The formula's own algebra: `code` with its strings and its calls' arguments blanked.

    Each blanked character of a call becomes a #, so every place stays as it is in `code`.
    """
    code = re.sub(STRING, lambda match: "'" * len(match[0]), code)
    inside: list[bool] = []  # for each open bracket: whether it is Python's, and not a grouping
    shown = []
    for i, char in enumerate(code):
        if char in "([{":
            inside.append(char != "(" or bool(re.search(r"\w\s*$", code[max(i - 9, 0) : i])))
        shown.append("#" if any(inside) else char)
        if char in ")]}" and inside:
            inside.pop()
    return "".join(shown)


_FUNCTIONS = {
    r"(as\.)?(factor|ordered|character)|i": "C(x)",
    r"lead|f|F": "lag(x, -1)",
    r"l|L|Lag|shift|(dplyr|plm|stats)\W+lag": "lag(x)",
    r"d|D|delta": "diff(x)",
    r"ln": "log(x)",
    r"ifelse|if_else|cond": "np.where(x > 0, a, b)",
    r"pmax|max": "np.maximum(a, b)",
    r"pmin|min": "np.minimum(a, b)",
    r"as\.(numeric|integer|double)": "I(x)",
    r"offset": "I(y - x) as the outcome",
    r"is\.na|missing|mi": "x.isna()",
    r"inlist": "x.isin([1, 2])",
    r"inrange": "x.between(1, 2)",
    r"ns": "cr(x, df=4)",
}
# The keywords that count periods. NumPy's diff(x, n=2) and R's differences=2 do something else.
STEP_KEYWORDS = {
    "diff": {"steps", "periods", "lag", "lags", "k", "offset", "shift"},
    "lag": {"steps", "periods", "lag", "lags", "k", "offset", "shift", "n", "order", "by"},
}


def function_hint(name: str) -> str | None:
    """For a function that is not known."""
    ours = next((ours for theirs, ours in _FUNCTIONS.items() if re.fullmatch(theirs, name)), None)
    return ours and f"Write {ours}."


def operator_hint(name: str) -> str | None:
    """For a name with one of Stata's operators in front, such as L2.x or i.region."""
    found = re.fullmatch(r"((?:[ldfs][0-9]*\.?)+|ib?[0-9n]*|c)\.(\w+)", name, re.IGNORECASE)
    if found is None:
        return None
    operators, ours = found[1].lower(), found[2]
    if operators[0] == "i":
        return f"Write C({ours})."
    if operators == "c":
        return f"Write {ours} alone, and a:b for a product."
    for letter, digits in reversed(re.findall(r"([ldfs])([0-9]{0,2})", operators)):
        steps = int(digits or 1)
        if letter == "d":
            ours = f"{'diff(' * steps}{ours}{')' * steps}"
        else:
            steps = -steps if letter == "f" else steps
            ours = (
                f"{'diff' if letter == 's' else 'lag'}({ours}{f', {steps}' if steps != 1 else ''})"
            )
    return f"Write {ours}."


def misreading(node: ast.expr) -> str | None:
    """The cure for an expression that Python would read otherwise than its author meant."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        return "write a power with **, as in I(x**2)"
    if isinstance(node, ast.BoolOp) or _binds_too_soon(node):
        return "join comparisons with & or |, each in brackets, as in I((x > 0) & (z > 0))"
    return None


def _binds_too_soon(node: ast.expr) -> bool:
    """Python reads x > 0 & z as x > (0 & z)."""
    if not isinstance(node, ast.Compare):
        return False
    for side in (node.left, *node.comparators):
        if isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr):
            uses_no_column = (
                not any(isinstance(part, ast.Name) for part in ast.walk(operand))
                for operand in (side.left, side.right)
            )
            if len(node.ops) > 1 or any(uses_no_column):
                return True
    return False
