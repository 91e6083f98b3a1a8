"""The outcome and the regressors of a formula, on the rows that are complete.

`Evaluator` finds each factor's value, and `model_matrix` multiplies the factors into terms.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxhq.data.columns import (
    Coded,
    Selection,
    encode_integers,
    plain,
    refuse_infinite,
)
from jaxhq.data.contents import Effects, PooledTerms
from jaxhq.data.evaluator import UNDEFINED, Contrasted, Evaluator, Value, worst
from jaxhq.data.formula import Formula, Terms
from jaxhq.errors import InputError, counted, some, warn
from jaxhq.limits import MAX_POOLED, MAX_TERMS, require_memory

_BLOCK = 8192  # rows, which stay in cache while their columns are written
_TWO_THREADS = 2**23  # values

# By factor, with the outcome under None.
_Values: TypeAlias = dict[str | None, Value]
_Names: TypeAlias = dict[str | None, str]
# A factor on the complete rows: one column, several (a basis), or categories.
_Factor: TypeAlias = np.ndarray | pd.DataFrame | Contrasted


class _ModelMatrix(NamedTuple):
    keep: Selection  # the R complete rows among the evaluator's
    y: np.ndarray  # (R,), or empty if the formula has no outcome
    x: np.ndarray  # (R, K) the exogenous terms, then any endogenous ones, then their instruments
    terms: tuple[str, ...]
    endogenous: int = 0  # columns
    instruments: int = 0
    pooled: PooledTerms = PooledTerms()
    controls: np.ndarray | None = None  # (R, D) as in `Rows`
    levels: np.ndarray | None = None  # (R, F)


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
    y = np.empty(0) if outcome is None else _numbers(values[None].values, keep, names[None]).copy()
    kept = {factor: _kept(values[factor].values, keep, names[factor]) for factor in formula.factors}
    rows = size if isinstance(keep, slice) else len(keep)
    matrix = _ModelMatrix(keep, y, *_columns(formula, formula.terms, kept, rows, MAX_TERMS))
    if formula.endogenous:
        matrix = _with_instruments(matrix, formula, kept)
    if repeated := [term for term, count in Counter(matrix.terms).items() if count > 1]:
        raise InputError(f"Two terms are named {some(repeated)}. Rename or drop the column.")
    if not matrix.terms:
        raise InputError("The formula gives no terms. Add an intercept or a regressor.")
    return _with_pooled(matrix, formula, kept) if formula.pooled or formula.effects else matrix


def _columns(
    formula: Formula, terms: Terms, kept: dict[str, _Factor], rows: int, limit: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The columns (R, K) of some of the formula's `terms`, and their names."""
    if not terms:
        return np.empty((rows, 0)), ()
    kept = {factor: kept[factor] for term in terms for factor in term}
    width = _width(formula, terms, kept, limit)
    columns = {factor: value for factor, value in kept.items() if isinstance(value, np.ndarray)}
    simple = len(columns) == len(kept)  # each term is a product of single columns
    require_memory(
        8 * rows * width * (2 if simple else 3),
        f"{rows:,} rows of {width:,} terms",
        "Use fewer terms or rows; an identifier used as a categorical is the usual cause.",
    )
    with np.errstate(all="ignore"):
        if simple:
            x, names = _products(formula, terms, columns, rows)
        else:
            x, names = _encoded(formula, terms, kept, rows)
        if any(len(term) > 1 for term in terms) and not np.isfinite(x.sum()):
            for name, column in zip(names, x.T, strict=True):
                refuse_infinite(name, column)
    return x, names


def _beside_intercept(
    formula: Formula, terms: Terms, kept: dict[str, _Factor], rows: int, limit: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The same for a further part of the model, whose categories leave room for its intercept."""
    categorical = any(isinstance(kept[factor], Contrasted) for term in terms for factor in term)
    if () in terms or not (categorical and formula.has_constant):
        return _columns(formula, terms, kept, rows, limit)
    x, names = _columns(formula, ((), *terms), kept, rows, limit)
    return np.ascontiguousarray(x[:, 1:]), names[1:]


def _with_instruments(
    matrix: _ModelMatrix, formula: Formula, kept: dict[str, _Factor]
) -> _ModelMatrix:
    (x, endogenous), (z, instruments) = (
        _beside_intercept(formula, terms, kept, len(matrix.y), MAX_TERMS)
        for terms in (formula.endogenous, formula.instruments)
    )
    if twice := [term for term in endogenous if term in (*matrix.terms, *instruments)]:
        raise InputError(
            f"{some(twice)} is given as endogenous, and as exogenous too. Write it once, to the "
            "left of its instruments."
        )
    if twice := [term for term in instruments if term in matrix.terms]:
        raise InputError(
            f"{some(twice)} is given as a regressor and as an instrument. An exogenous regressor "
            "is its own instrument already, so list only those that are left out of the model."
        )
    if not endogenous or len(instruments) < len(endogenous):
        raise InputError(
            f"The model has {counted(len(endogenous), 'endogenous term')} and "
            f"{counted(len(instruments), 'instrument')}. Give at least one instrument for each."
        )
    return matrix._replace(
        x=np.concatenate([matrix.x, x, z], axis=1),
        terms=(*matrix.terms, *endogenous, *instruments),
        endogenous=len(endogenous),
        instruments=len(instruments),
    )


def _with_pooled(matrix: _ModelMatrix, formula: Formula, kept: dict[str, _Factor]) -> _ModelMatrix:
    """Fixed effects are held as codes, and so is a categorical that stands alone in `pooled`."""
    uses = Counter(factor for term in formula.pooled for factor in term)

    def is_alone(term: tuple[str, ...]) -> bool:
        value = kept[term[0]] if len(term) == 1 and uses[term[0]] == 1 else None
        return isinstance(value, Contrasted) and value.contrasts is None

    others = tuple(term for term in formula.pooled if not is_alone(term))
    controls, names = _beside_intercept(formula, others, kept, len(matrix.y), MAX_POOLED)
    sets, codes = [], []
    for place, term in enumerate(filter(is_alone, formula.pooled)):
        own, labels = _levels(kept[term[0]])
        name, base = formula.spell(term[0]), formula.has_constant or place > 0
        terms = tuple(f"{name}[{'T.' * base}{label}]" for label in labels)
        sets.append(Effects(name, len(labels), terms, has_base=base))
        codes.append(own)
    for columns in formula.effects:
        own = np.zeros(len(matrix.y), np.int64)
        for part, labels in (_levels(kept[f"C({column})"]) for column in columns):
            own, joint = encode_integers(own.astype(np.int64) * len(labels) + part)
        sets.append(Effects(formula.spell("^".join(columns)), len(joint)))
        codes.append(own)
    if (width := len(names) + sum(own.size for own in sets)) > MAX_POOLED:
        most = max(sets, key=lambda own: own.size)
        raise InputError(
            f"The model has {width:,} pooled columns besides any time effects, and the limit is "
            f"{MAX_POOLED:,}. {most.name!r} has {most.size:,} levels: group them, or fit parts of "
            "the panel apart."
        )
    return matrix._replace(
        pooled=PooledTerms(names, tuple(sets)),
        controls=controls if names else None,
        levels=np.column_stack(codes).astype(np.int32) if codes else None,
    )


def _levels(factor: _Factor) -> Coded:
    assert isinstance(factor, Contrasted)
    return Coded(factor.values.cat.codes.to_numpy(), factor.values.cat.categories)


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
    array = values.to_numpy(np.float64)[keep]
    refuse_infinite(name, array)
    return array


def _width(formula: Formula, terms: Terms, kept: dict[str, _Factor], limit: int) -> int:
    """The number of columns, found without making any, and refused past the limit."""
    levels = {f: len(v.values.cat.categories) for f, v in kept.items() if isinstance(v, Contrasted)}
    sizes = {f: v.shape[1] if isinstance(v, pd.DataFrame) else 1 for f, v in kept.items()}
    width = max(math.prod(levels.get(f, sizes[f]) for f in term) for term in terms)
    if width <= limit:
        # A categorical spans the constant and its contrasts, and what is spanned counts once.
        spanned = {
            frozenset(f for f in choice if f is not None)
            for term in terms
            for choice in itertools.product(*((f, None) if f in levels else (f,) for f in term))
        }
        sizes |= {factor: count - 1 for factor, count in levels.items()}
        width = sum(math.prod(sizes[f] for f in part) for part in spanned)
    if width > limit:
        cause = "Use fewer regressors or interactions."
        if levels:
            most = max(levels, key=levels.__getitem__)
            cause = (
                f"{formula.spell(most)!r} is categorical, with {levels[most]:,} levels. An "
                "identifier used as a regressor is the usual cause: drop it, group its levels, "
                "or use fewer interactions."
            )
        raise InputError(
            f"The model has {width:,} terms or more, and the limit is {limit:,}. {cause}"
        )
    return width


def _products(
    formula: Formula, terms: Terms, columns: dict[str, np.ndarray], rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    x = np.empty((rows, len(terms)))

    @np.errstate(all="ignore")
    def fill(starts: Sequence[int]) -> None:
        for block in (slice(start, start + _BLOCK) for start in starts):
            for j, term in enumerate(terms):
                x[block, j] = math.prod(columns[factor][block] for factor in term)

    starts = range(0, rows, _BLOCK)
    if x.size < _TWO_THREADS:
        fill(starts)
    else:  # most of the time goes to touching new memory, which two threads can do at once
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(fill, (starts[: len(starts) // 2], starts[len(starts) // 2 :])))
    return x, tuple(formula.spell(":".join(term)) or "Intercept" for term in terms)


def _encoded(
    formula: Formula, terms: Terms, kept: dict[str, _Factor], rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Leave contrasts, and the choice of columns that keeps full rank, to formulaic."""
    import formulaic
    from formulaic.transforms import C

    tokens = {factor: f"_factor{i}_" for i, factor in enumerate(kept)}
    names = {token: formula.spell(factor) for factor, token in tokens.items()}
    context = {tokens[f]: C(*v) if isinstance(v, Contrasted) else v for f, v in kept.items()}
    text = " + ".join(["0", *(":".join(tokens[f] for f in term) or "1" for term in terms)])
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
    spelt = (
        re.sub(r"_factor[0-9]+_", lambda match: names.get(match[0], match[0]), name)
        for name in matrix.model_spec.column_names
    )
    return np.ascontiguousarray(matrix, np.float64), tuple(spelt)
