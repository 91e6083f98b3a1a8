"""The outcome and the regressors of a formula, on the rows that are complete.

A factor is one expression in a term: the term `x:log(z)` has the factors `x` and `log(z)`.
`Evaluator` finds each factor's value, and why it has none in some rows. `model_matrix` then
multiplies the factors into terms.
"""

import ast
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Collection
from functools import cached_property, partial, reduce
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.data.columns import (
    Coded,
    Selection,
    UserTable,
    categories,
    plain,
    read_column,
    refuse_infinite,
)
from jaxhq.data.formula import STEP_KEYWORDS, TOKEN, Formula, function_hint, misreading
from jaxhq.errors import InputError, counted, nearest, some, warn
from jaxhq.limits import MAX_TERMS, require_memory

# Why a row has no value: a transform made NaN of numbers, or its input was missing.
_UNDEFINED, _MISSING = 1, 2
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


class _Contrasted(NamedTuple):
    """What C() gives."""

    values: pd.Series
    contrasts: object = None


class _Value(NamedTuple):
    """What an expression gives."""

    values: Any  # whatever Python made; for a whole factor, a Series, a DataFrame or Contrasted
    lacking: np.ndarray | None = None  # (R,) 0, UNDEFINED or MISSING; None if all are 0


class Evaluator:
    """Evaluates an expression a node at a time, so that `x > 0` is missing wherever `x` is.

    It works on the table's `rows`. `earlier(steps)` gives the row that many periods before each
    one, and is None where the rows have no periods. In a long table, `periods` (R,) has each
    row's place in the calendar.
    """

    def __init__(
        self,
        formula: Formula,
        table: UserTable,
        rows: Selection,
        earlier: Callable[[int], np.ndarray] | None,
        periods: np.ndarray | None = None,
    ) -> None:
        self._periods = periods
        self._formula, self._table, self._rows, self._earlier = formula, table, rows, earlier
        self.size = len(table) if isinstance(rows, slice) else len(rows)
        self.sample: np.ndarray | None = None  # the rows that scalings and bases learn from
        self.fitted = False  # whether one of those was used
        self._columns: dict[tuple[str, Reading], _Value] = {}
        self._sources: dict[int, np.ndarray] = {}  # the answers of `earlier`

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

    def factor(self, expression: str, *, outcome: bool = False) -> _Value:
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
        if isinstance(values, _Contrasted | pd.DataFrame):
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
        return _Value(_Contrasted(categories(values, name)), value.lacking)

    def _visit(self, node: ast.expr, read: Reading = "numbers") -> _Value:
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
        return self._operation(node, read)

    def _operation(self, node: ast.expr, read: Reading) -> _Value:
        """Compute a node's operands, and then let Python apply the node to their values."""
        operands_as: Reading = "labels" if _takes_labels(node, read) else "numbers"
        logical = isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)
        recodes = isinstance(node, ast.Attribute) and node.attr in ("map", "replace", "fillna")
        operands: dict[str, _Value] = {}

        def bind(child: object) -> Any:
            """The child, with each expression in it replaced by a name for its value."""
            if isinstance(child, list):
                return [bind(item) for item in child]
            if isinstance(child, ast.keyword):
                return ast.keyword(child.arg, bind(child.value))
            if not isinstance(child, ast.expr) or isinstance(child, ast.Constant):
                return child
            values, lacking = self._visit(child, operands_as)
            if logical and isinstance(values, pd.Series):
                values = values != 0
            if recodes and _is_text(values):
                values = values.astype(object)  # or text mapped to numbers would stay categorical
            name = f"_{len(operands)}"
            operands[name] = _Value(values, lacking)
            return ast.Name(name, ast.Load())

        bound = type(node)(**{field: bind(child) for field, child in ast.iter_fields(node)})
        self._refuse_spare_arguments(bound, operands)
        if _is_huge_power(bound, operands):
            raise InputError(f"In {self._name!r}, a number is too large. Check its powers.")
        code = compile(ast.fix_missing_locations(ast.Expression(bound)), "<formula>", "eval")
        scope = {**self._functions, "__builtins__": {}}
        scope |= {name: operand.values for name, operand in operands.items()}
        values = eval(code, scope)
        return self._checked(values, _lacking_after(bound, operands, values))

    def _refuse_spare_arguments(self, node: ast.expr, operands: dict[str, _Value]) -> None:
        """NumPy would take a spare argument as the place to store its answer."""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = operands[node.func.id].values
            if isinstance(function, np.ufunc) and len(node.args) > function.nin:
                cure = " For another base, write log10(x), or I(log(x) / log(3))."
                raise InputError(
                    f"In {self._name!r}, {function.__name__} takes "
                    f"{counted(function.nin, 'argument')}.{cure if function is np.log else ''}"
                )

    def _checked(self, values: Any, lacking: np.ndarray | None) -> _Value:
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
            return _Value(values, None if np.isscalar(values) else lacking)
        return _Value(values, _worst([lacking, _flags(absent, _UNDEFINED)]))

    def _column(self, name: str, read: Reading) -> _Value:
        column = self._table.column(name)
        if read == "alone" and not isinstance(column.dtype, pd.CategoricalDtype):
            read = "numbers"
        if (name, read) not in self._columns:
            if read == "labels":
                values = categories(column, name, self._rows)
            else:
                values = read_column(column, name, self._rows, read == "alone")
            self._columns[name, read] = _Value(values, _flags(values.isna().to_numpy(), _MISSING))
        return self._columns[name, read]

    def _shift(self, node: ast.Call, called: str, read: Reading) -> _Value:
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
        if steps not in self._sources:
            self._sources[steps] = self._earlier(steps)
        source = self._sources[steps]
        before = values.iloc[source].reset_index(drop=True).mask(source < 0)
        reasons = np.where(source < 0, _MISSING, 0 if lacking is None else lacking[source])
        if called == "lag":
            return _Value(before, reasons.astype(np.int8))
        return self._checked(values - before, _worst([lacking, reasons.astype(np.int8)]))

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


def _operand(child: ast.expr, operands: dict[str, _Value]) -> _Value:
    """The value of a bound node's child, which is a name or a constant."""
    return operands[child.id] if isinstance(child, ast.Name) else _Value(ast.literal_eval(child))


def _is_huge_power(node: ast.expr, operands: dict[str, _Value]) -> bool:
    """Python's integers never overflow, so it would work at 9**9**9 for many minutes."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift)):
        return False
    base, power = (_operand(child, operands).values for child in (node.left, node.right))
    if not (isinstance(base, int) and isinstance(power, int)):
        return False
    bits_a_step = abs(base).bit_length() - 1 if isinstance(node.op, ast.Pow) else 1
    return max(bits_a_step, 0) * power > _MOST_BITS


def _lacking_after(
    node: ast.expr, operands: dict[str, _Value], result: object
) -> np.ndarray | None:
    """Why each row of a node's `result` has no value: as a rule, because an operand has none."""
    lacking = _worst([operand.lacking for operand in operands.values()])
    if lacking is None or not isinstance(node, ast.Call):
        return lacking
    function = _operand(node.func, operands).values
    if function is np.where:  # only the branch taken matters
        test, yes, no = (_operand(child, operands) for child in node.args)
        branches = [0 if branch.lacking is None else branch.lacking for branch in (yes, no)]
        return _worst([test.lacking, np.where(test.values, *branches).astype(np.int8)])
    if getattr(function, "__name__", "") in _FILLING:  # only the rows that are still blank lack
        return np.where(np.asarray(pd.isna(result)), lacking, np.int8(0))
    return lacking


def _worst(reasons: list[np.ndarray | None]) -> np.ndarray | None:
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
) -> _Contrasted:
    values = categories(column, "C()")
    if levels is not None:
        if unlisted := [level for level in values.cat.categories if level not in levels]:
            raise ValueError(f"its levels leave out {unlisted[0]!r}")
        values = values.cat.set_categories(list(levels))
    return _Contrasted(values, contrasts)


# By factor, with the outcome under None.
_Values: TypeAlias = dict[str | None, _Value]
_Names: TypeAlias = dict[str | None, str]
# A factor on the complete rows: one column, several (a basis), or categories.
_Factor: TypeAlias = np.ndarray | pd.DataFrame | _Contrasted


class _ModelMatrix(NamedTuple):
    keep: Selection  # the R complete rows among the evaluator's
    y: np.ndarray  # (R,), or empty if the formula has no outcome
    x: np.ndarray  # (R, K)
    terms: tuple[str, ...]


def model_matrix(
    formula: Formula, evaluator: Evaluator, uses: np.ndarray | None = None
) -> _ModelMatrix:
    """Evaluate a formula. Where rows are shared, `uses` lists the row behind each observation."""
    outcome, size = formula.outcome, evaluator.size

    def evaluate() -> tuple[_Values, np.ndarray | None]:
        found: _Values = {}
        if outcome is not None:
            found[None] = evaluator.factor(outcome, outcome=True)
        found |= {factor: evaluator.factor(factor) for factor in formula.factors}
        unused = None if uses is None else np.bincount(uses, minlength=size) == 0
        return found, _worst([unused, *(value.lacking for value in found.values())])

    values, lacking = evaluate()
    names = {factor: formula.spell(factor or outcome or "") for factor in values}
    _report_undefined(values, names, uses)
    _refuse_no_rows(values, names, lacking)
    if evaluator.fitted:  # center(), poly() and the like learn from the complete rows, now known
        sample = np.arange(size) if uses is None else uses
        evaluator.sample = sample if lacking is None else sample[lacking[sample] == 0]
        values, lacking = evaluate()
        if lacking is not None and lacking[evaluator.sample].any():
            _report_undefined(values, names, evaluator.sample)
            _refuse_no_rows(values, names, lacking)
    if outcome is not None and not isinstance(values[None].values, pd.Series):
        raise InputError(
            f"The outcome {names[None]!r} must be one column of numbers, not text or categories. "
            'For a yes-or-no outcome, write I(y == "yes").'
        )
    keep: Selection = slice(None) if lacking is None else np.flatnonzero(lacking == 0)
    y = np.empty(0) if outcome is None else _numbers(values[None].values, keep, names[None])
    kept = {factor: _kept(values[factor].values, keep, names[factor]) for factor in formula.factors}
    rows = size if isinstance(keep, slice) else len(keep)
    width = _width(formula, kept)
    columns = {factor: value for factor, value in kept.items() if isinstance(value, np.ndarray)}
    simple = len(columns) == len(kept)  # each term is a product of single columns
    require_memory(
        8 * rows * width * (2 if simple else 3),
        f"{rows:,} rows of {width:,} terms",
        "Use fewer terms or rows; an identifier used as a categorical is the usual cause.",
    )
    with np.errstate(all="ignore"):
        x, terms = _products(formula, columns, rows) if simple else _encoded(formula, kept, rows)
        if any(len(term) > 1 for term in formula.terms) and not np.isfinite(x.sum()):
            for term, column in zip(terms, x.T, strict=True):
                refuse_infinite(term, column)
    if repeated := [term for term, count in Counter(terms).items() if count > 1]:
        raise InputError(f"Two terms are named {some(repeated)}. Rename or drop the column.")
    if not terms:
        raise InputError("The formula gives no terms. Add an intercept or a regressor.")
    return _ModelMatrix(keep, y, x, terms)


def _report_undefined(values: _Values, names: _Names, uses: np.ndarray | None) -> None:
    lacking = _worst([value.lacking for value in values.values()])
    if lacking is None:
        return
    rows = slice(None) if uses is None else uses
    for factor, value in values.items():
        if value.lacking is None:
            continue
        if count := int(((value.lacking == _UNDEFINED) & (lacking == _UNDEFINED))[rows].sum()):
            warn(
                f"{names[factor]!r} is undefined in {counted(count, 'row')} whose values "
                "are present, as the log of a negative number or 0/0 is. Those rows are left out."
            )


def _refuse_no_rows(values: _Values, names: _Names, lacking: np.ndarray | None) -> None:
    if lacking is not None and lacking.all():
        counts = [
            f"{names[factor]!r} in {np.count_nonzero(value.lacking):,}"
            for factor, value in values.items()
            if value.lacking is not None
        ]
        raise InputError(
            f"No row is complete. Of {len(lacking):,} rows, values are missing for "
            f"{', '.join(counts) or 'the outcome'}. Drop or mend the term at fault."
        )


def _kept(values: pd.Series | pd.DataFrame | _Contrasted, keep: Selection, name: str) -> _Factor:
    """A factor's complete rows: finite numbers, or categories with no unused level."""
    if isinstance(values, _Contrasted):
        column = values.values.cat
        codes, labels = Coded(column.codes.to_numpy(), column.categories).take(keep)
        if len(labels) == 1:
            warn(f"{name!r} has the one level {some(labels)} in the rows used, so no contrast.")
        levels = pd.Categorical.from_codes(codes, plain(labels))
        return _Contrasted(pd.Series(levels), values.contrasts)
    array = _numbers(values, keep, name)
    return array if array.ndim == 1 else pd.DataFrame(array, columns=values.columns)


def _numbers(values: pd.Series | pd.DataFrame, keep: Selection, name: str) -> np.ndarray:
    array = values.to_numpy(np.float64)[keep]
    refuse_infinite(name, array)
    return array


def _width(formula: Formula, kept: dict[str, _Factor]) -> int:
    """The number of columns, found without making any, and refused past the limit."""
    levels = {
        f: len(v.values.cat.categories) for f, v in kept.items() if isinstance(v, _Contrasted)
    }
    sizes = {f: v.shape[1] if isinstance(v, pd.DataFrame) else 1 for f, v in kept.items()}
    width = max(math.prod(levels.get(f, sizes[f]) for f in term) for term in formula.terms)
    if width <= MAX_TERMS:
        # A categorical spans the constant and its contrasts, and what is spanned counts once.
        spanned = {
            frozenset(f for f in choice if f is not None)
            for term in formula.terms
            for choice in itertools.product(*((f, None) if f in levels else (f,) for f in term))
        }
        sizes |= {factor: count - 1 for factor, count in levels.items()}
        width = sum(math.prod(sizes[f] for f in part) for part in spanned)
    if width > MAX_TERMS:
        cause = "Use fewer regressors or interactions."
        if levels:
            most = max(levels, key=levels.__getitem__)
            cause = (
                f"{formula.spell(most)!r} is categorical, with {levels[most]:,} levels. An "
                "identifier used as a regressor is the usual cause: drop it, group its levels, "
                "or use fewer interactions."
            )
        raise InputError(
            f"The model has {width:,} terms or more, and the limit is {MAX_TERMS}. {cause}"
        )
    return width


def _products(
    formula: Formula, columns: dict[str, np.ndarray], rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    x = np.empty((rows, len(formula.terms)))
    for start in range(0, rows, 8192):  # a block stays in cache while its columns are written
        block = slice(start, start + 8192)
        for j, term in enumerate(formula.terms):
            x[block, j] = math.prod(columns[factor][block] for factor in term)
    return x, tuple(formula.spell(":".join(term)) or "Intercept" for term in formula.terms)


def _encoded(
    formula: Formula, kept: dict[str, _Factor], rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Leave contrasts, and the choice of columns that keeps full rank, to formulaic."""
    import formulaic
    from formulaic.transforms import C

    tokens = {factor: f"_factor{i}_" for i, factor in enumerate(kept)}
    names = {token: formula.spell(factor) for factor, token in tokens.items()}
    context = {tokens[f]: C(*v) if isinstance(v, _Contrasted) else v for f, v in kept.items()}
    text = " + ".join(["0", *(":".join(tokens[f] for f in term) or "1" for term in formula.terms)])
    try:
        matrix = formulaic.model_matrix(
            text,
            pd.DataFrame(index=range(rows)),
            context=context,
            na_action="ignore",
            output="numpy",
        )
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f"The contrasts of {some(names.values())} cannot be made: {error} "
            "A base level must occur in the complete rows."
        ) from error
    terms = (
        re.sub(r"_factor[0-9]+_", lambda match: names.get(match[0], match[0]), name)
        for name in matrix.model_spec.column_names
    )
    return np.ascontiguousarray(matrix, np.float64), tuple(terms)
