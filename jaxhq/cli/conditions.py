"""The rows that meet a condition of --where or --by, which is written as for pandas' `query`.

pandas would compare a column as it happens to be stored. So each comparison with a typed value is
made first, by the rule that formulas follow, and pandas computes the rest.
"""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxhq.data.columns import UserTable, same_but_for_case
from jaxhq.data.comparisons import (
    Operand,
    Verdict,
    can_compare,
    comparison_in,
    constant_in,
    holds_labels,
    sign_between,
)
from jaxhq.data.formula import TOKEN
from jaxhq.data.periods import parse_periods
from jaxhq.errors import InputError, about, counted, some, warn

_PIECE = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`(?P<name>[^`]*)`|(?P<joint>[&|])""")
_ABOUT_MISSING = re.compile(r"\.(isna|notna|isnull|notnull)\(")
_EXAMPLES = (
    """as in "year > 1990" or "`Country Name` not in ['World', 'Euro area']". To test for """
    "equality, write =="
)


def is_condition(text: str, rows: pd.DataFrame) -> bool:
    """Whether `text` compares something, and is not the name of a column."""
    named = same_but_for_case(text, map(str, rows.columns))
    return named is None and bool(re.search(r"[<>=]|\bin\b|\.str\.|\.(isin|between)\(", text))


def rows_where(condition: str, rows: pd.DataFrame, time: str | None) -> pd.DataFrame:
    met = evaluate("--where", condition, rows, time)
    if unknown := int(met.isna().sum()):
        warn(f"Left out {counted(unknown, 'row')} with a missing value in a column of --where.")
    return rows[met.fillna(False).to_numpy(bool)]


def with_groups(condition: str, rows: pd.DataFrame, time: str | None) -> tuple[pd.DataFrame, str]:
    """With a new column of groups, and its name. The rows that fail the condition come first."""
    codes = evaluate("--by", condition, rows, time).astype("Int8").fillna(-1).to_numpy(int)
    groups = pd.Categorical.from_codes(codes, [f"not ({condition})", condition], ordered=True)
    name = "subsample"
    while name in rows:
        name += "_"
    return rows.assign(**{name: groups}), name


def evaluate(flag: str, condition: str, rows: pd.DataFrame, time: str | None) -> pd.Series:
    """True or False for each row, or missing where a column that it names is."""
    parts = _Parts(UserTable(rows), time)
    try:
        with about(f"In {flag}"):
            met = parts.answer(condition)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # pandas raises many kinds
        reason = parts.spell(str(getattr(error, "msg", error)))
        raise InputError(
            f"{flag} {condition!r} cannot be evaluated: {reason}. Write a condition on the columns "
            f"{some(parts.table.names, 12)}, {_EXAMPLES}."
        ) from None
    if not _is_truth(met) or len(met) != len(rows):
        raise InputError(f"{flag} {condition!r} must be true or false for each row, {_EXAMPLES}.")
    met = met.astype("boolean")
    if not _ABOUT_MISSING.search(condition):
        met = met.mask(parts.missing)
    else:  # the user has taken charge of missing values, but perhaps not in every column
        parts.doubts += parts.kept_though_missing(met.fillna(False).to_numpy(bool))
    if not met.any():
        cure = " ".join(parts.doubts) or "Check its values and their case."
        raise InputError(f"No row meets {flag} {condition!r}. {cure}")
    if not parts.doubts and not met.hasnans and met.all():
        parts.doubts.append(f"{condition!r} holds in every row. Check its values, or leave it out.")
    for doubt in dict.fromkeys(parts.doubts):
        warn(f"In {flag}: {doubt}")
    return met


class _Parts(ast.NodeTransformer):
    """Replaces each column by a token, and then each comparison by a name for its answer."""

    def __init__(self, table: UserTable, time: str | None) -> None:
        self.table, self.time = table, time and same_but_for_case(time, table.names)
        self.missing = np.zeros(len(table), bool)  # in any column that is used
        self.doubts: list[str] = []
        self._columns: dict[str, Operand] = {}  # by token
        self._scope = pd.DataFrame(index=range(len(table)))  # all that pandas may name
        self._texts: dict[str, str] = {}  # how each answer's expression was written
        self._asked_if_missing: set[str] = set()  # tokens
        self._adds_truths = False

    def answer(self, condition: str) -> Any:
        met = self.value_of(self.visit(self._parse(condition)))
        return met != 0 if self._adds_truths and not _is_truth(met) else met

    def kept_though_missing(self, met: np.ndarray) -> list[str]:
        return [
            f"{counted(count, 'row')} with a missing {own.name!r} met the condition. To leave "
            f"those out, add `{own.name}`.notna() to it."
            for token, own in self._columns.items()
            if token not in self._asked_if_missing and (count := met[own.column.isna()].sum())
        ]

    def _parse(self, condition: str) -> ast.expr:
        def swap(piece: re.Match[str]) -> str:
            if piece["joint"]:  # as in pandas, & and | bind less than comparisons do
                return " and " if piece["joint"] == "&" else " or "
            if piece["name"] is None:
                return piece[0]
            if piece["name"] not in self.table.names:
                raise NameError(f"name {piece['name']!r} is not defined")
            return f" {self._token(piece['name'])} "

        return ast.parse(_PIECE.sub(swap, condition).strip(), mode="eval").body

    def spell(self, text: str) -> str:
        """With the user's own words for the tokens and the answers."""
        text = re.sub(r"_part[0-9]+_", lambda match: self._texts.get(match[0], match[0]), text)
        names = {token: column.name for token, column in self._columns.items()}
        return TOKEN.sub(lambda match: names.get(match[0], match[0]), text)

    def value_of(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name) and node.id in self._scope:
            return self._scope[node.id]
        return self._scope.eval(ast.unparse(node), engine="python", local_dict={}, global_dict={})

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return ast.Name(self._token(node.id)) if node.id in self.table.names else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        self.generic_visit(node)
        if _ABOUT_MISSING.search(f".{node.attr}("):
            self._asked_if_missing |= {match[0] for match in TOKEN.finditer(ast.unparse(node))}
        if node.attr == "str" and (column := self._columns.get(getattr(node.value, "id", ""))):
            node.value = self._named(column.column, node.value)  # periods too, as they are written
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):  # a column may be called abs or log
            node.func, node.args = function, list(map(self._as_numbers, node.args))
        return self._answered(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        if sign := sign_between(node):
            left, right = map(self._operand, (node.left, node.comparators[0]))
            if left and right and (verdict := left.compare_with(sign, right)):
                self._doubt_if_constant(node, verdict.met[~verdict.missing])
                return self._recorded(verdict, node)
        if comparison_in(node) is None:
            node.left, *node.comparators = self._alike([node.left, *node.comparators])
        return self._answered(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Add):
            node.left, node.right = map(self._as_numbers, (node.left, node.right))
        elif _is_truth(left := self.value_of(node.left)):  # for NumPy, true plus true is true
            node.left, self._adds_truths = self._named(1 * left, node.left), True
        node.left, node.right = self._alike([node.left, node.right])
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        node.values = [self._as_truth(self.visit(part)) for part in node.values]
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not | ast.Invert):
            node.operand = self._as_truth(node.operand)
        return node

    def _token(self, name: str) -> str:
        token = f"_col{self.table.names.index(name)}_"
        if token not in self._columns:
            column, is_time = self.table.column(name).reset_index(drop=True), name == self.time
            labels = self.table.value_labels(name)
            self._columns[token] = Operand(column, name, value_labels=labels, is_time=is_time)
            self._scope[token] = _as_periods(column, name) if is_time else column
            self.missing |= column.isna().to_numpy()
        return token

    def _named(self, values: object, node: ast.expr) -> ast.Name:
        name = f"_part{len(self._texts)}_"
        self._texts[name], self._scope[name] = self.spell(ast.unparse(node)), values
        return ast.Name(name)

    def _operand(self, node: ast.expr) -> Operand | None:
        if column := self._columns.get(getattr(node, "id", "")):
            return column if can_compare(column.column) else None
        values = self.value_of(node)
        is_column = can_compare(values) and len(values) == len(self.table)
        return Operand(values, self.spell(ast.unparse(node))) if is_column else None

    def _answered(self, node: ast.Call | ast.Compare) -> ast.expr:
        """The name of the node's answer, if it is true or false for each row."""
        comparison = comparison_in(node)
        if comparison and (operand := self._operand(comparison.subject)):
            return self._recorded(operand.compare(comparison.tests), node)
        if not _is_truth(met := self.value_of(node)):
            return node
        self._doubt_if_constant(node, met[~self.missing].dropna().to_numpy(bool))
        return self._named(met, node)

    def _recorded(self, verdict: Verdict, node: ast.expr) -> ast.Name:
        self.missing |= verdict.missing
        self.doubts += verdict.doubts
        return self._named(verdict.met, node)

    def _doubt_if_constant(self, node: ast.expr, met: np.ndarray) -> None:
        text = self.spell(ast.unparse(node))
        if (constant := constant_in(met)) and not _ABOUT_MISSING.search(text):
            self.doubts.append(f"{text} {constant}. Check its values, and what its columns hold.")

    def _alike(self, operands: Sequence[ast.expr]) -> list[ast.expr]:
        """Labels that meet a number are read as numbers."""
        if any(np.asarray(self.value_of(own)).dtype.kind in "biuf" for own in operands):
            return list(map(self._as_numbers, operands))
        return list(operands)

    def _as_numbers(self, node: ast.expr) -> ast.expr:
        if not holds_labels(self.value_of(node)) or (operand := self._operand(node)) is None:
            return node
        numbers = operand.as_numbers()
        self.missing |= numbers.isna().to_numpy()
        return self._named(numbers, node)

    def _as_truth(self, node: ast.expr) -> ast.expr:
        """A column on its own is true where it is not zero."""
        values = self.value_of(node)
        if not isinstance(values, pd.Series) or _is_truth(values):
            return node
        return self._named(self.value_of(self._as_numbers(node)) != 0, node)


def _is_truth(values: object) -> bool:
    return isinstance(values, pd.Series) and pd.api.types.is_bool_dtype(values)


def _as_periods(column: pd.Series, name: str) -> pd.Series:
    """Periods in text have the wrong order, and no year or month to ask for."""
    if pd.api.types.is_string_dtype(column.dropna()):
        labels = pd.Index(column.dropna().unique())
        with suppress(InputError):  # the condition may be there to take such rows out
            return column.map(pd.Series(parse_periods(labels, name), labels))
    return column
