"""The outcome and the regressors of a formula, on the rows that are complete."""

import itertools
import math
import re
from collections import Counter
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.data.arrays import refuse_infinite
from jaxhq.data.column_types import Selection
from jaxhq.data.formulas.evaluator import UNDEFINED, Contrasted, Evaluator, Value, worst
from jaxhq.data.formulas.formula import Formula
from jaxhq.data.labels import Coded, plain
from jaxhq.errors import InputError, counted, some, warn
from jaxhq.limits import MAX_TERMS, require_memory

# By factor, with the outcome under None.
_Values: TypeAlias = dict[str | None, Value]
_Names: TypeAlias = dict[str | None, str]
# A factor on the complete rows: one column, several (a basis), or categories.
_Factor: TypeAlias = np.ndarray | pd.DataFrame | Contrasted


class ModelMatrix(NamedTuple):
    keep: Selection  # the R complete rows among the evaluator's
    y: np.ndarray  # (R,), or empty if the formula has no outcome
    x: np.ndarray  # (R, K)
    terms: tuple[str, ...]


def model_matrix(
    formula: Formula, evaluator: Evaluator, uses: np.ndarray | None = None
) -> ModelMatrix:
    """Evaluate a formula. Where rows are shared, `uses` lists the row behind each observation."""
    outcome, size = formula.outcome, evaluator.size

    def evaluate() -> tuple[_Values, np.ndarray | None]:
        found: _Values = {}
        if outcome is not None:
            found[None] = evaluator.factor(outcome, outcome=True)
        found |= {factor: evaluator.factor(factor) for factor in formula.factors}
        unused = None if uses is None else np.bincount(uses, minlength=size) == 0
        return found, worst([unused, *(value.lacking for value in found.values())])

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
    return ModelMatrix(keep, y, x, terms)


def _report_undefined(values: _Values, names: _Names, uses: np.ndarray | None) -> None:
    lacking = worst([value.lacking for value in values.values()])
    if lacking is None:
        return
    rows = slice(None) if uses is None else uses
    for factor, value in values.items():
        if value.lacking is None:
            continue
        if count := int(((value.lacking == UNDEFINED) & (lacking == UNDEFINED))[rows].sum()):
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


def _kept(values: pd.Series | pd.DataFrame | Contrasted, keep: Selection, name: str) -> _Factor:
    """A factor's complete rows: finite numbers, or categories with no unused level."""
    if isinstance(values, Contrasted):
        column = values.values.cat
        codes, labels = Coded(column.codes.to_numpy(), column.categories).take(keep)
        if len(labels) == 1:
            warn(f"{name!r} has the one level {some(labels)} in the rows used, so no contrast.")
        levels = pd.Categorical.from_codes(codes, plain(labels))
        return Contrasted(pd.Series(levels), values.contrasts)
    array = _numbers(values, keep, name)
    return array if array.ndim == 1 else pd.DataFrame(array, columns=values.columns)


def _numbers(values: pd.Series | pd.DataFrame, keep: Selection, name: str) -> np.ndarray:
    array: np.ndarray = values.to_numpy(np.float64)[keep]
    refuse_infinite(name, array)
    return array


def _width(formula: Formula, kept: dict[str, _Factor]) -> int:
    """The number of columns, found without making any, and refused past the limit."""
    levels = {f: len(v.values.cat.categories) for f, v in kept.items() if isinstance(v, Contrasted)}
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
    context = {tokens[f]: C(*v) if isinstance(v, Contrasted) else v for f, v in kept.items()}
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
