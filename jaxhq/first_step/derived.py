"""Further terms that are functions f of a unit's coefficients, such as a long-run effect.

The estimate, each half's and each draw's is f of that fit's coefficients. The standard error is the
delta method's: a row's influence on f is the gradient of f times its influence on the coefficients.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.tree_util import register_dataclass

from jaxhq.advice import argument, either
from jaxhq.engine.task import STATIC, Batch, BatchStep, Output
from jaxhq.errors import InputError, nearest
from jaxhq.kernels.arrays import AnyArray, namespace

# A coefficient's place, as (place,); a number; or an operation's name followed by its operands.
Expression: TypeAlias = tuple[Any, ...] | float

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.Pow: "pow",
    ast.USub: "neg",
    ast.UAdd: "pos",
}
_FUNCTIONS = ("exp", "log", "sqrt", "abs", "expm1", "log1p")
LONGEST = 400  # characters, which keeps an expression's depth far from Python's limit
STEP = 1e-40  # of the complex-step derivative (Squire and Trapp, 1998), which cancels no digits


class Derived(NamedTuple):
    """Some functions of K coefficients."""

    names: tuple[str, ...] = ()
    expressions: tuple[Expression, ...] = ()

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        """(..., K + D) the `coefficients` (..., K), and then the functions."""
        if not self.names:
            return coefficients
        own = [coefficients[..., k] for k in range(coefficients.shape[-1])]
        found = [evaluate(expression, own) for expression in self.expressions]
        return namespace(coefficients).stack([*own, *found], axis=-1)

    def inverse(self, coefficients: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """(n, K + D, J) the rows of `inverse` (n or 1, K, J), and then the gradients times them."""
        if not self.names:
            return inverse
        xp, own, rows = namespace(coefficients), list(coefficients.T), []
        for expression in self.expressions:
            row = 0
            for k in inputs(expression):
                moved = [*own[:k], own[k] + 1j * STEP, *own[k + 1 :]]
                row += (evaluate(expression, moved).imag / STEP)[:, None] * inverse[:, k]
            rows.append(row)
        whole = xp.broadcast_to(inverse, (len(coefficients), *inverse.shape[1:]))
        return xp.concatenate([whole, xp.stack(rows, axis=1)], axis=1)


@np.errstate(all="ignore")
def evaluate(expression: Expression, coefficients: Sequence[Any] | Mapping[int, Any]) -> Any:
    if not isinstance(expression, tuple):
        return expression
    if len(expression) == 1:
        return coefficients[expression[0]]
    name, operands = expression[0], [evaluate(own, coefficients) for own in expression[1:]]
    if name not in _FUNCTIONS:
        return getattr(operator, name)(*operands)
    xp, (value,) = namespace(operands[0]), operands
    return value * xp.sign(value.real) if name == "abs" else getattr(xp, name)(value)


def inputs(expression: Expression) -> list[int]:
    """The places of the coefficients that it uses."""
    if not isinstance(expression, tuple):
        return []
    if len(expression) == 1:
        return list(expression)
    return sorted({place for operand in expression[1:] for place in inputs(operand)})


@register_dataclass
@dataclass(frozen=True)
class DeriveDraws(BatchStep):
    """Takes each draw's refitted coefficients to the M terms that are reported.

    Where a function has no value, as the log of a draw below zero, the unit keeps its estimate.
    """

    estimates: AnyArray  # (M, N)
    places: tuple[int, ...] = field(metadata=STATIC)  # of the coefficients that are refitted
    expressions: tuple[Expression, ...] = field(metadata=STATIC)  # (M,)

    def __call__(self, batch: Batch) -> Output:
        refits, xp = batch.refitted, namespace(batch.refitted)
        refits = refits.reshape(len(refits), -1, len(self.places), refits.shape[-1])  # by half
        own = {place: refits[:, :, row] for row, place in enumerate(self.places)}
        values = xp.stack([evaluate(each, own) for each in self.expressions], axis=2)
        finite = xp.isfinite(values)
        failed = (~finite.all((1, 2)) & batch.live[:, None]).sum()
        values = xp.where(finite, values, self.estimates)
        return Output({}, {"failed": failed}, values.reshape(len(values), -1, values.shape[-1]))


def parse_derived(given: object, terms: Sequence[str], pooled: Sequence[str]) -> Derived:
    """From the argument `derived`, for a model with these `terms` and `pooled` ones."""
    texts = isinstance(given, Mapping) and all(
        isinstance(s, str) for s in (*given, *given.values())
    )
    if not isinstance(given, Mapping) or not texts or not all(map(str.strip, given)):
        example = either("""{"ratio": "x / w"}""", '--derived "ratio=x / w"')
        raise InputError(
            f"{argument('derived')} must give each new term a name and a formula, as in "
            f"{example}, not {given!r:.60}."
        )
    if taken := [name for name in given if name in terms]:
        raise InputError(f"The model already has a term {taken[0]!r}. Rename the derived one.")
    expressions = (_Reader(name, terms, pooled).read(text) for name, text in given.items())
    return Derived(tuple(given), tuple(expressions))


class _Reader:
    """Reads one derived term. Nothing in its text is ever run."""

    def __init__(self, name: str, terms: Sequence[str], pooled: Sequence[str]) -> None:
        self.subject, self.terms, self.pooled = f"The derived term {name!r}", terms, pooled
        self.quoted: list[str] = []

    def read(self, text: str) -> Expression:
        def quote(match: re.Match[str]) -> str:
            self.quoted.append(match[1])
            return f" _quoted{len(self.quoted) - 1}_ "

        code = re.sub(r"`([^`]*)`", quote, text).strip()
        try:
            if len(code) > LONGEST:
                raise self._unreadable(f"it has more than {LONGEST} characters")
            expression = self._visit(ast.parse(code, mode="eval").body)
        except (SyntaxError, ValueError, OverflowError) as error:
            raise error if isinstance(error, InputError) else self._unreadable(repr(text)) from None
        if not inputs(expression):
            raise InputError(f"{self.subject} uses no coefficient. {nearest(text, self.terms)}")
        return expression

    def _visit(self, node: ast.expr) -> Expression:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return self._applied(_OPERATORS[type(node.op)], node.left, node.right)
        if isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            return self._applied(_OPERATORS[type(node.op)], node.operand)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise self._unreadable("a power is written **, as in x**2")
        written = ast.unparse(node)
        if quoted := re.fullmatch(r"_quoted([0-9]+)_", written):
            return self._coefficient(
                self.quoted[min(int(quoted[1]), len(self.quoted) - 1)] if self.quoted else written
            )
        function = isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.")
        if (
            isinstance(node, ast.Call)
            and function in _FUNCTIONS
            and len(node.args) == 1 > len(node.keywords)
        ):
            if self._place(written) is not None:
                raise InputError(
                    f"In {self.subject.lower()}, {written} could be a term or a function of one. "
                    f"For the term's coefficient, write it in backticks: `{written}`."
                )
            return self._applied(str(function), node.args[0])
        if isinstance(node, ast.Name | ast.Attribute | ast.Call | ast.Subscript):
            return self._coefficient(written)
        raise self._unreadable(repr(written))

    def _applied(self, name: str, *nodes: ast.expr) -> Expression:
        """Numbers are worked out now, and a whole power stays whole, as a negative base needs."""
        operands = [self._visit(node) for node in nodes]
        if not any(isinstance(own, tuple) for own in operands):
            return float(evaluate((name, *map(np.float64, operands)), ()))  # type: ignore[arg-type]
        power = operands[-1]
        if name == "pow" and isinstance(power, float) and power.is_integer() and abs(power) < 100:
            return name, operands[0], int(power)
        return name, *operands

    def _place(self, name: str) -> int | None:
        """That of the one term with this name, but for its spaces or else for its case."""
        spellings: tuple[Callable[[str], str], ...] = (
            str,
            lambda own: "".join(own.split()),
            lambda own: "".join(own.split()).casefold(),
        )
        for spelt in spellings:
            if (
                len(found := [k for k, term in enumerate(self.terms) if spelt(term) == spelt(name)])
                == 1
            ):
                return found[0]
        return None

    def _coefficient(self, name: str) -> Expression:
        if (place := self._place(name)) is not None:
            return (place,)
        if name in self.pooled:
            raise InputError(
                f"{self.subject} uses {name!r}, which is pooled, and it can use only a unit's own "
                "coefficients. Put that term in the formula."
            )
        raise InputError(
            f"{self.subject} uses {name!r}, and the model has no such term. "
            f"{nearest(name, self.terms)} A name such as x:w goes in backticks."
        )

    def _unreadable(self, what: str) -> InputError:
        return InputError(
            f"{self.subject} cannot be read: {what}. It may use the model's terms, numbers, "
            f"+ - * / **, and {', '.join(_FUNCTIONS)}. A name such as x:w goes in backticks."
        )
