"""The value of each factor in a formula, and why it has none in some rows.

A factor is one expression in a term: the term `x:log(z)` has the factors `x` and `log(z)`.
"""

import ast
from collections.abc import Callable, Collection
from functools import cached_property, partial, reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.columns import (
    Selection,
    UserTable,
    categories,
    find_column,
    read_column,
    refuse_infinite,
)
from jaxhq.data.comparisons import (
    Operand,
    can_compare,
    comparison_in,
    constant_in,
    holds_labels,
    sign_between,
)
from jaxhq.data.formula import TOKEN, Formula
from jaxhq.data.habits import STEP_KEYWORDS, function_hint, habits_named, misreading
from jaxhq.errors import InputError, counted, nearest, warn
from jaxhq.limits import MAX_TERMS

# Why a row has no value: a transform made NaN of numbers, or its input was missing.
UNDEFINED, MISSING = 1, 2
# How a column is read. One that stands "alone" as a factor may stay categorical.
Reading = Literal["numbers", "labels", "alone"]

_MOST_BITS = 100_000  # of an integer; the largest float has 1,024
_SCALINGS = ("center", "scale", "standardize")
_BASES = ("poly", "bs", "cr", "cs", "cc")
_BORROWED = ("np", "log", "log2", "log10", "exp", "exp2", "I", "contr")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
# Functions that give a value where their input is missing.
_FILLING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_FILLING |= {"period_mean"}
_ACROSS_UNITS = {"shift", "diff", "pct_change", "rolling", "roll", "ffill", "bfill", "ewm"}
_ACROSS_UNITS |= {"cumsum", "cumprod", "cummax", "cummin", "expanding", "gradient", "interpolate"}


class Contrasted(NamedTuple):
    """What C() gives."""

    values: pd.Series
    contrasts: object = None


class Value(NamedTuple):
    """What an expression gives."""

    values: Any  # whatever Python made; for a whole factor, a Series, a DataFrame or Contrasted
    lacking: np.ndarray | None = None  # (R,) 0, UNDEFINED or MISSING; None if all are 0


class Evaluator:
    """Evaluates an expression a node at a time, so that `x > 0` is missing wherever `x` is.

    It works on the table's `rows`. `earlier(steps)` gives the row that many periods before each
    one, and is None where the rows have no periods. In a long table, `periods` (R,) has each
    row's place in the calendar, and `time` names their column.
    """

    def __init__(
        self,
        formula: Formula,
        table: UserTable,
        rows: Selection,
        earlier: Callable[[int], np.ndarray] | None,
        periods: np.ndarray | None = None,
        time: str | None = None,
    ) -> None:
        self._periods, self._time = periods, time and find_column(time, table.names)
        self._formula, self._table, self._rows, self._earlier = formula, table, rows, earlier
        self.size = len(table) if isinstance(rows, slice) else len(rows)
        self.sample: np.ndarray | None = None  # the rows that scalings and bases learn from
        self.fitted = False  # whether one of those was used
        self._columns: dict[tuple[str, Reading], Value] = {}
        self._sources: dict[int, np.ndarray] = {}  # the answers of `earlier`
        self._operands: dict[str, Operand] = {}  # the columns that are compared
        self._told: set[str] = set()  # a formula may be evaluated twice, and warns once

    @cached_property
    def _functions(self) -> dict[str, object]:
        from formulaic.transforms import TRANSFORMS

        return {
            **{name: TRANSFORMS[name] for name in (*_BORROWED, *_CONTRASTS)},
            **{name: partial(self._scaled, TRANSFORMS[name]) for name in _SCALINGS},
            **{name: partial(self._basis, TRANSFORMS[name]) for name in _BASES},
            **{kind.__name__: kind for kind in (int, float, str, bool, abs, range, list)},
            "C": _contrasted,
            "period_mean": self.period_mean,
            "sqrt": np.sqrt,
            "log1p": np.log1p,
            "lag": None,  # these two are known by name, and computed by _shift
            "diff": None,
        }

    def factor(self, expression: str, *, outcome: bool = False) -> Value:
        self._name = name = self._formula.spell(expression)
        try:
            tree = ast.parse(expression, mode="eval").body
            with np.errstate(all="ignore"), habits_named(name, self._formula.names):
                value = self._visit(tree, "numbers" if outcome else "alone")
        except (InputError, Warning, MemoryError):
            raise
        except Exception as error:  # the formula is the user's code, which may raise anything
            reason = self._formula.spell(str(error)).rstrip(".")
            raise InputError(
                f"{name!r} cannot be computed: {reason}. Check its arguments, and that its "
                "columns hold numbers."
            ) from error
        values = value.values
        if isinstance(values, Contrasted | pd.DataFrame):
            return value
        if not isinstance(values, pd.Series) or len(values) != self.size:
            raise InputError(f"{name!r} must give one value for each row.")
        if values.dtype == np.float64:
            return value
        if values.dtype.kind in "mMc" or isinstance(values.dtype, pd.PeriodDtype):
            raise InputError(
                f"{name!r} holds {values.dtype} values. Turn them into real numbers, as for a "
                "trend, or write C() around the name for dummies."
            )
        return Value(Contrasted(categories(values, name)), value.lacking)

    def _visit(self, node: ast.expr, read: Reading = "numbers") -> Value:
        if isinstance(node, ast.Name) and TOKEN.fullmatch(node.id):
            return self._column(self._formula.spell(node.id), read)
        called = getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
        if called is not None and called not in self._functions:
            hint = function_hint(called)
            hint = hint or f"{nearest(called, self._functions)} NumPy's are written np.name."
            raise InputError(f"In {self._name!r}, {called!r} is not a known function. {hint}")
        if cure := misreading(node):
            raise InputError(f"In {self._name!r}, {cure}.")
        if isinstance(node, ast.Attribute) and node.attr in _ACROSS_UNITS:
            raise InputError(
                f"In {self._name!r}, {node.attr} would run from one unit into the next. Use "
                "lag(x) or diff(x), or make the column beforehand."
            )
        if isinstance(node, ast.Call) and called in ("lag", "diff"):
            return self._shift(node, called, read if called == "lag" else "numbers")
        return self._comparison(node) or self._operation(node, read)

    def _comparison(self, node: ast.expr) -> Value | None:
        """None unless a column meets typed values, or another column that is stored otherwise."""
        verdict, lacking = None, None
        if comparison := comparison_in(node):
            subject, tests = comparison
            if (operand := self._whole_column(subject)) is None:
                with_text = any(isinstance(value, str) for test in tests for value in test.values)
                values, lacking = self._visit(subject, "labels" if with_text else "numbers")
                operand = self._operand(subject, values)
            verdict = operand.compare(tests) if can_compare(operand.column) else None
        elif isinstance(node, ast.Compare) and (sign := sign_between(node)):
            left, right = map(self._whole_column, (node.left, node.comparators[0]))
            verdict = left.compare_with(sign, right) if left and right else None
        if verdict is None:
            return None
        met, missing, doubts = verdict
        for doubt in doubts:
            self._warn(doubt)
        if not doubts:
            self._warn_if_constant(node, met[~missing])
        return self._checked(met, _flags(missing, MISSING) if lacking is None else lacking)

    def _whole_column(self, node: ast.expr) -> Operand | None:
        """None unless the node is a column's name."""
        if not (isinstance(node, ast.Name) and TOKEN.fullmatch(node.id)):
            return None
        name = self._formula.spell(node.id)
        if name not in self._operands:
            is_time = find_column(name, self._table.names) == self._time
            column, labels = self._table.column(name), self._table.value_labels(name)
            self._operands[name] = Operand(column, name, self._rows, labels, is_time)
        return self._operands[name]

    def _operand(self, node: ast.expr, values: Any) -> Operand:
        """The `values` of an expression. lag(x) keeps the value labels and the precision of x."""
        text = ast.unparse(node)
        tokens = {match[0] for match in TOKEN.finditer(text)}
        name, source = (
            self._formula.spell(text),
            self._whole_column(ast.Name(min(tokens, default=""))),
        )
        if source is None or len(tokens) > 1 or not isinstance(values, pd.Series):
            return Operand(values, name)
        if source.column.dtype == np.float32 and values.dtype == np.float64:
            single = values.astype(np.float32)
            values = single if single.astype(np.float64).equals(values) else values
        return Operand(values, name, value_labels=source.value_labels)

    def _warn_if_constant(self, node: ast.expr, met: np.ndarray) -> None:
        if constant := constant_in(met):
            text = self._formula.spell(ast.unparse(node))
            self._warn(f"{text} {constant}. Check its values, and what its columns hold.")

    def _warn(self, doubt: str) -> None:
        if doubt not in self._told:
            self._told.add(doubt)
            warn(f"In {self._name!r}: {doubt}")

    def _operation(self, node: ast.expr, read: Reading) -> Value:
        """Compute a node's operands, and then let Python apply the node to their values."""
        operands_as: Reading = "labels" if _takes_labels(node, read) else "numbers"
        logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        recodes = isinstance(node, ast.Attribute) and node.attr in ("map", "replace", "fillna")
        operands: dict[str, Value] = {}
        children: dict[str, ast.expr] = {}

        def bind(child: object) -> Any:
            """The child, with each expression in it replaced by a name for its value."""
            if isinstance(child, list):
                return [bind(item) for item in child]
            if isinstance(child, ast.keyword):
                return ast.keyword(child.arg, bind(child.value))
            if not isinstance(child, ast.expr) or isinstance(child, ast.Constant):
                return child
            values, lacking = self._visit(child, operands_as)
            if recodes and _is_text(values):
                values = values.astype(object)  # or text mapped to numbers would stay categorical
            name = f"_{len(operands)}"
            operands[name], children[name] = Value(values, lacking), child
            return ast.Name(name, ast.Load())

        bound = type(node)(**{field: bind(child) for field, child in ast.iter_fields(node)})
        for name in _used_as_numbers(bound, operands):
            values, lacking = operands[name]
            if holds_labels(values):
                values = self._operand(children[name], values).as_numbers()
            if logical and isinstance(values, pd.Series):
                values = values != 0
            operands[name] = Value(values, lacking)
        self._refuse_spare_arguments(bound, operands)
        if _is_huge_power(bound, operands):
            raise InputError(f"In {self._name!r}, a number is too large. Check its powers.")
        code = compile(ast.fix_missing_locations(ast.Expression(bound)), "<formula>", "eval")
        scope = {**self._functions, "__builtins__": {}}
        scope |= {name: operand.values for name, operand in operands.items()}
        values = eval(code, scope)
        lacking = _lacking_after(bound, operands, values)
        if _is_a_test(bound, operands, values):
            met = np.asarray(values, bool)
            self._warn_if_constant(node, met if lacking is None else met[lacking == 0])
        return self._checked(values, lacking)

    def _refuse_spare_arguments(self, node: ast.expr, operands: dict[str, Value]) -> None:
        """NumPy would take a spare argument as the place to store its answer."""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = operands[node.func.id].values
            if isinstance(function, np.ufunc) and len(node.args) > function.nin:
                cure = " For another base, write log10(x), or I(log(x) / log(3))."
                raise InputError(
                    f"In {self._name!r}, {function.__name__} takes "
                    f"{counted(function.nin, 'argument')}.{cure if function is np.log else ''}"
                )

    def _checked(self, values: Any, lacking: np.ndarray | None) -> Value:
        """A node's result in a standard type, blank where its inputs were."""
        if isinstance(values, np.ndarray | pd.Categorical) and values.shape[:1] == (self.size,):
            values = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values)
        if isinstance(values, pd.Series) and len(values) == self.size:
            values = values.infer_objects() if values.dtype == object else values
            if values.dtype.kind in "biuf":
                values = pd.Series(values.to_numpy(np.float64, na_value=np.nan), copy=False)
            if lacking is not None:
                values = values.mask(lacking > 0)
            absent = values.isna().to_numpy()
        elif isinstance(values, pd.DataFrame):
            absent = values.isna().to_numpy().any(axis=1)
        else:
            return Value(values, None if np.isscalar(values) else lacking)
        return Value(values, worst([lacking, _flags(absent, UNDEFINED)]))

    def _column(self, name: str, read: Reading) -> Value:
        column = self._table.column(name)
        if read == "alone" and not isinstance(column.dtype, pd.CategoricalDtype):
            read = "numbers"
        if (name, read) not in self._columns:
            if read == "labels":
                values = categories(column, name, self._rows)
            else:
                values = read_column(column, name, self._rows, read == "alone")
            self._columns[name, read] = Value(values, _flags(values.isna().to_numpy(), MISSING))
        return self._columns[name, read]

    def _shift(self, node: ast.Call, called: str, read: Reading) -> Value:
        """lag(x, steps) or diff(x, steps), within each unit."""
        if self._earlier is None:
            raise InputError(f"{self._name!r} needs periods, and a characteristic has none.")
        options = [*node.args[1:], *(option.value for option in node.keywords)]
        steps = self._visit(options[0]).values if options else 1
        if not node.args or len(options) > 1 or type(steps) is not int:
            raise InputError(f"In {self._name!r}, write {called}(x) or {called}(x, 2).")
        for option in node.keywords:
            once = steps == 1 and option.arg in ("n", "order", "differences")
            if option.arg not in STEP_KEYWORDS[called] and not once:
                raise InputError(
                    f"In {self._name!r}, {called} takes no {option.arg!r}. Write {called}(x, 2) "
                    "for two periods back, diff(diff(x)) for a second difference, and "
                    "I(lag(x).fillna(0)) for a default."
                )
        values, lacking = self._visit(node.args[0], read)
        if not isinstance(values, pd.Series):
            raise InputError(f"In {self._name!r}, put {called} innermost, as in C({called}(x)).")
        if called == "diff" and holds_labels(values):
            values = self._operand(node.args[0], values).as_numbers()
        if steps not in self._sources:
            self._sources[steps] = self._earlier(steps)
        source = self._sources[steps]
        before = values.iloc[source].reset_index(drop=True).mask(source < 0)
        reasons = np.where(source < 0, MISSING, 0 if lacking is None else lacking[source])
        if called == "lag":
            return Value(before, reasons.astype(np.int8))
        return self._checked(values - before, worst([lacking, reasons.astype(np.int8)]))

    def period_mean(self, column: pd.Series) -> np.ndarray:
        """The mean over the period's rows that the model uses, as in R's `plm::pmg`.

        A period that has none, but that a lag may reach, takes all its rows with a value.
        """
        if self._periods is None:
            raise InputError(
                f"{self._name!r} needs a long table, with a row for each unit and period."
            )
        self.fitted = True
        x, periods = column.to_numpy(np.float64), self._periods
        refuse_infinite(self._name, x)
        taken = ~np.isnan(x)
        if self.sample is not None:
            used = taken & (np.bincount(self.sample, minlength=self.size) > 0)
            taken = np.where(np.bincount(periods, used)[periods] > 0, used, taken)
        means = np.bincount(periods, np.where(taken, x, 0)) / np.bincount(periods, taken)
        return means[periods]

    def _scaled(
        self, transform: Callable, column: pd.Series, *args: object, **options: object
    ) -> np.ndarray:
        """Learn from the rows that the model uses, and apply to all, as a lag needs the others."""
        if isinstance(column, Contrasted):
            raise InputError(
                f"{self._name!r} cannot be computed: it takes numbers, and not a factor. Take a "
                "dummy for each level, as in center(I(g == 'a'))."
            )
        self.fitted = True
        x = column.to_numpy(np.float64)
        if self.sample is not None:
            refuse_infinite(self._name, x[self.sample])
        sample = x if self.sample is None else x[self.sample]
        if not (finite := np.isfinite(sample)).any():
            return x
        state: dict[str, object] = {}
        transform(sample[finite], *args, _state=state, **options)
        return np.asarray(transform(x, *args, _state=state, **options))

    def _basis(
        self, transform: Callable, column: pd.Series, *args: object, **options: object
    ) -> pd.DataFrame:
        """Polynomials or splines, on the rows that the model uses."""
        self.fitted = True
        x = column.to_numpy(np.float64)
        sizes = (*args[:1], options.get("degree"), options.get("df"))
        if any(type(size) is int and size > MAX_TERMS for size in sizes):
            raise InputError(f"{self._name!r} has more than {MAX_TERMS} terms, which is the limit.")
        if self.sample is None:  # this pass only finds the complete rows
            return pd.DataFrame(x)
        refuse_infinite(self._name, x[self.sample])
        learnt = transform(x[self.sample], *args, _state={}, **options)
        if isinstance(learnt, dict):
            columns = {k: v for k, v in learnt.items() if not str(k).startswith("__")}
        else:
            columns = dict(enumerate(np.asarray(learnt).T, 1))
        basis = np.full((self.size, len(columns)), np.nan)
        basis[self.sample] = np.column_stack(list(columns.values()))
        return pd.DataFrame(basis, columns=list(columns))


def _takes_labels(node: ast.expr, read: Reading) -> bool:
    """Whether a node's operands are labels, so that "01" is not to be read as 1."""
    if isinstance(node, ast.Attribute):
        return node.attr == "str" or (node.attr == "isin" and read == "labels")
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "C":
        return True
    return isinstance(node, ast.Compare | ast.Call) and _compares_text(node)


def _operand(child: ast.expr, operands: dict[str, Value]) -> Value:
    """The value of a bound node's child, which is a name or a constant."""
    return operands[child.id] if isinstance(child, ast.Name) else Value(ast.literal_eval(child))


def _used_as_numbers(node: ast.expr, operands: dict[str, Value]) -> list[str]:
    """The operands of a bound node that must be numbers: all but those of text beside text."""
    if isinstance(node, ast.Call):
        function = _operand(node.func, operands).values
        takes_one = function is np.where or function is abs or getattr(function, "nin", 0) == 1
        return [child.id for child in node.args[:1] if takes_one and isinstance(child, ast.Name)]
    if not isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        return []
    sides = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
    values = [_operand(side, operands).values for side in sides]
    takes_text = isinstance(node, ast.Compare) or isinstance(node.op, ast.Add)
    if takes_text and any(holds_labels(own) for own in values):
        numbers = (not holds_labels(own) and np.asarray(own).dtype.kind in "biuf" for own in values)
        return list(operands) if any(numbers) else []
    return list(operands)


def _is_a_test(node: ast.expr, operands: dict[str, Value], result: object) -> bool:
    """Whether a comparison or a call is true or false in each row, but for a search for blanks."""
    if not isinstance(result, pd.Series | np.ndarray) or result.dtype != bool or result.ndim != 1:
        return False
    if isinstance(node, ast.Call):
        return getattr(_operand(node.func, operands).values, "__name__", "") not in _FILLING
    return isinstance(node, ast.Compare)


def _is_huge_power(node: ast.expr, operands: dict[str, Value]) -> bool:
    """Python's integers never overflow, so it would work at 9**9**9 for many minutes."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift)):
        return False
    base, power = (_operand(child, operands).values for child in (node.left, node.right))
    if not (isinstance(base, int) and isinstance(power, int)):
        return False
    bits_a_step = abs(base).bit_length() - 1 if isinstance(node.op, ast.Pow) else 1
    return max(bits_a_step, 0) * power > _MOST_BITS


def _lacking_after(node: ast.expr, operands: dict[str, Value], result: object) -> np.ndarray | None:
    """Why each row of a node's `result` has no value: as a rule, because an operand has none."""
    lacking = worst([operand.lacking for operand in operands.values()])
    if lacking is None or not isinstance(node, ast.Call):
        return lacking
    function = _operand(node.func, operands).values
    if function is np.where:  # only the branch taken matters
        test, yes, no = (_operand(child, operands) for child in node.args)
        branches = [0 if branch.lacking is None else branch.lacking for branch in (yes, no)]
        return worst([test.lacking, np.where(test.values, *branches).astype(np.int8)])
    if getattr(function, "__name__", "") in _FILLING:  # only the rows that are still blank lack
        return np.where(np.asarray(pd.isna(result)), lacking, np.int8(0))
    return lacking


def worst(reasons: list[np.ndarray | None]) -> np.ndarray | None:
    """Row by row, MISSING before UNDEFINED before 0. None stands for all 0."""
    given = [reason for reason in reasons if reason is not None]
    return reduce(np.maximum, given) if given else None


def _flags(absent: np.ndarray, reason: int) -> np.ndarray | None:
    return np.where(absent, np.int8(reason), np.int8(0)) if absent.any() else None


def _is_text(values: object) -> bool:
    return isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)


def _compares_text(node: ast.Compare | ast.Call) -> bool:
    """Whether a column is set against text, as in code == "01" or code.isin(["01"])."""
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") != "isin":
        return False
    return any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(node))


def _contrasted(
    column: pd.Series, contrasts: object = None, *, levels: Collection[object] | None = None
) -> Contrasted:
    values = categories(column, "C()")
    if levels is not None:
        if unlisted := [level for level in values.cat.categories if level not in levels]:
            raise ValueError(f"its levels leave out {unlisted[0]!r}")
        values = values.cat.set_categories(list(levels))
    return Contrasted(values, contrasts)
