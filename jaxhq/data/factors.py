"""The value of each factor of a formula, and why it has none in some rows."""

import ast
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxhq.data.arrays import refuse_infinite
from jaxhq.data.columns import Selection, categories, read_column
from jaxhq.data.formula import TOKEN, Formula
from jaxhq.data.tables import Table
from jaxhq.errors import InputError, nearest
from jaxhq.limits import MAX_TERMS

# Why a row has no value: a transform made NaN of numbers, or its input was missing.
UNDEFINED, MISSING = 1, 2
_SCALINGS, _BASES = ("center", "scale", "standardize"), ("poly", "bs", "cr", "cs", "cc")
_BORROWED = ("np", "log", "log2", "log10", "exp", "exp2", "I", "contr")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_FILLING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
_ACROSS_UNITS = {"shift", "diff", "pct_change", "rolling", "roll", "ffill", "bfill", "ewm"}
_ACROSS_UNITS |= {"cumsum", "cumprod", "cummax", "cummin", "expanding", "gradient", "interpolate"}


class Contrasted(NamedTuple):
    """What C() gives."""

    values: pd.Series
    contrasts: Any = None


class Value(NamedTuple):
    values: Any  # for a whole factor: a Series, a DataFrame or Contrasted
    lacking: np.ndarray | None = None  # (R,) 0, UNDEFINED or MISSING; None if all are 0


class Evaluator:
    """Evaluates an expression a node at a time, so that `x > 0` is missing wherever `x` is."""

    def __init__(
        self,
        formula: Formula,
        table: Table,
        rows: Selection,
        earlier: Callable[[int], np.ndarray] | None,
    ) -> None:
        self._formula, self._table, self._rows, self._earlier = formula, table, rows, earlier
        self.size = len(table) if isinstance(rows, slice) else len(rows)
        self.sample: np.ndarray | None = None  # the rows that center and its kin learn from
        self.fitted = False  # whether one of those was used
        self._columns: dict[tuple[str, str], Value] = {}
        self._sources: dict[int, np.ndarray] = {}

    @cached_property
    def _functions(self) -> dict[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return {
            **{name: TRANSFORMS[name] for name in (*_BORROWED, *_CONTRASTS)},
            **{name: partial(self._scaled, TRANSFORMS[name]) for name in _SCALINGS},
            **{name: partial(self._basis, TRANSFORMS[name]) for name in _BASES},
            **{kind.__name__: kind for kind in (int, float, str, bool, abs, range, list)},
            "C": _contrasted,
            "sqrt": np.sqrt,
            "log1p": np.log1p,
            "lag": None,
            "diff": None,
        }

    def factor(self, expression: str, *, outcome: bool = False) -> Value:
        self._name = name = self._formula.spell(expression)
        try:
            tree = ast.parse(expression, mode="eval").body
            with np.errstate(all="ignore"):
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

    def _visit(self, node: ast.expr, read: str = "numbers") -> Value:
        if isinstance(node, ast.Name) and TOKEN.fullmatch(node.id):
            return self._column(self._formula.spell(node.id), read)
        called = getattr(node.func, "id", None) if isinstance(node, ast.Call) else None
        if called is not None and called not in self._functions:
            raise InputError(
                f"In {self._name!r}, {called!r} is not a known function. "
                f"{nearest(called, self._functions)} NumPy's are written np.name."
            )
        if isinstance(node, ast.Attribute) and node.attr in _ACROSS_UNITS:
            raise InputError(
                f"In {self._name!r}, {node.attr} would run from one unit into the next. Use "
                "lag(x) or diff(x), or make the column beforehand."
            )
        if isinstance(node, ast.Call) and called in ("lag", "diff"):
            return self._shift(node, called, read if called == "lag" else "numbers")
        as_labels = (
            called == "C"
            or getattr(node, "attr", "") == "str"
            or (isinstance(node, ast.Compare | ast.Call) and _compares_text(node))
            or (isinstance(node, ast.Attribute) and read == "labels" and node.attr == "isin")
        )
        logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        scope = {**self._functions, "__builtins__": {}}
        reasons: dict[str, Any] = {}

        def bind(child: Any) -> Any:
            """The child, with each expression in it replaced by a name for its value."""
            if isinstance(child, list):
                return [bind(item) for item in child]
            if isinstance(child, ast.keyword):
                return ast.keyword(child.arg, bind(child.value))
            if not isinstance(child, ast.expr) or isinstance(child, ast.Constant):
                return child
            values, lacking = self._visit(child, "labels" if as_labels else "numbers")
            if logical and isinstance(values, pd.Series):
                values = values != 0
            if getattr(node, "attr", "") in ("map", "replace", "fillna") and _is_text(values):
                values = values.astype(object)  # or text mapped to numbers would stay categorical
            name = f"_{len(reasons)}"
            scope[name], reasons[name] = values, lacking
            return ast.Name(name, ast.Load())

        bound = type(node)(**{field: bind(child) for field, child in ast.iter_fields(node)})
        code = compile(ast.fix_missing_locations(ast.Expression(bound)), "<formula>", "eval")
        values, lacking = eval(code, scope), worst(list(reasons.values()))
        function = scope.get(getattr(getattr(bound, "func", None), "id", ""))
        if lacking is not None and function is np.where:  # only the branch taken matters
            test, yes, no = (getattr(arg, "id", "") for arg in getattr(bound, "args", ()))
            branches = (0 if reasons.get(n) is None else reasons[n] for n in (yes, no))
            lacking = worst([reasons.get(test), np.where(scope[test], *branches).astype(np.int8)])
        elif lacking is not None and getattr(function, "__name__", "") in _FILLING:
            lacking = lacking * np.asarray(pd.isna(values))
        return self._checked(values, lacking)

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

    def _column(self, name: str, read: str) -> Value:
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

    def _shift(self, node: ast.Call, called: str, read: str) -> Value:
        if self._earlier is None:
            raise InputError(f"{self._name!r} needs periods, and a characteristic has none.")
        options = [*node.args[1:], *(option.value for option in node.keywords)]
        steps = self._visit(options[0]).values if options else 1
        if not node.args or len(options) > 1 or type(steps) is not int:
            raise InputError(f"In {self._name!r}, write {called}(x) or {called}(x, 2).")
        values, lacking = self._visit(node.args[0], read)
        if not isinstance(values, pd.Series):
            raise InputError(f"In {self._name!r}, put {called} innermost, as in C({called}(x)).")
        if steps not in self._sources:
            self._sources[steps] = self._earlier(steps)
        source = self._sources[steps]
        before = values.iloc[source].reset_index(drop=True).mask(source < 0)
        reasons = np.where(source < 0, MISSING, 0 if lacking is None else lacking[source])
        if called == "lag":
            return Value(before, reasons.astype(np.int8))
        return self._checked(values - before, worst([lacking, reasons.astype(np.int8)]))

    def _scaled(self, transform: Callable, column: pd.Series, *args: Any, **options: Any) -> Any:
        """Learn from the rows that the model uses, and apply to all, as a lag needs the others."""
        self.fitted = True
        x = column.to_numpy(np.float64)
        if self.sample is not None:
            refuse_infinite(self._name, x[self.sample])
        sample = x if self.sample is None else x[self.sample]
        if not (finite := np.isfinite(sample)).any():
            return x
        state: dict[str, Any] = {}
        transform(sample[finite], *args, _state=state, **options)
        return np.asarray(transform(x, *args, _state=state, **options))

    def _basis(self, transform: Callable, column: pd.Series, *args: Any, **options: Any) -> Any:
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


def worst(reasons: list[np.ndarray | None]) -> np.ndarray | None:
    given = [reason for reason in reasons if reason is not None]
    return reduce(np.maximum, given) if given else None


def _flags(absent: np.ndarray, reason: int) -> np.ndarray | None:
    return absent * np.int8(reason) if absent.any() else None


def _is_text(values: Any) -> bool:
    return isinstance(values, pd.Series) and isinstance(values.dtype, pd.CategoricalDtype)


def _compares_text(node: ast.Compare | ast.Call) -> bool:
    """Whether a column is set against text, as in code == "01" or code.isin(["01"])."""
    if isinstance(node, ast.Call) and getattr(node.func, "attr", "") != "isin":
        return False
    return any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in ast.walk(node))


def _contrasted(column: pd.Series, contrasts: Any = None, *, levels: Any = None) -> Contrasted:
    values = categories(column, "C()")
    if levels is not None:
        if unlisted := [level for level in values.cat.categories if level not in levels]:
            raise ValueError(f"its levels leave out {unlisted[0]!r}")
        values = values.cat.set_categories(list(levels))
    return Contrasted(values, contrasts)
