"""What users of R and Stata write in a formula, and how it is spelled here."""

import ast
import re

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
