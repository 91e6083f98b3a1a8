"""A formula's text as terms and factors.

Column names are swapped for tokens before anything is parsed. So any name works, and no text from
the data reaches Python's evaluator.
"""

import ast
import itertools
import keyword
import re
from dataclasses import dataclass, replace
from typing import TypeAlias

from jaxhq.advice import argument, spell
from jaxhq.data.columns import find_column, same_but_for_case
from jaxhq.data.habits import STRING, function_hint, habits_named, operator_hint, outermost
from jaxhq.errors import InputError, warn

TOKEN = re.compile(r"_col([0-9]+)_")
_OWN_NAMES = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "int", "float", "str", "bool")
# A column in backticks or in Q(), a string, or a bare name, which may be a call or a keyword.
_PIECE = re.compile(
    rf"`(?P<quoted>[^`]*)`|\bQ\(\s*(?P<q>{STRING})\s*\)|{STRING}"
    r"|(?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<call>(?=\s*(?:\(|=(?!=))))?"
)
_EFFECT = re.compile(r"\s*(?:(_col[0-9]+_)|C\(\s*(_col[0-9]+_)\s*\))\s*")
_WITH_INSTRUMENTS = '"y ~ w + [x ~ z]"'

Terms: TypeAlias = tuple[tuple[str, ...], ...]  # each a product of factors; () is the intercept


@dataclass(frozen=True)
class Formula:
    """Each factor is a Python expression in which the token _col3_ stands for `names[3]`."""

    names: list[str]
    outcome: str | None
    terms: Terms  # the exogenous ones, with a coefficient for each unit
    endogenous: Terms = ()
    instruments: Terms = ()
    pooled: Terms = ()  # with one coefficient for all units
    effects: Terms = ()  # the columns after a |; each combination of their values has an effect
    time_effects: bool = False  # once the column of periods has been taken out of `effects`

    @classmethod
    def of_all(cls, names: list[str]) -> "Formula":
        """An intercept and every column."""
        return cls(names, None, ((), *((f"_col{i}_",) for i in range(len(names)))))

    @property
    def factors(self) -> list[str]:
        """Those of the right-hand side, each once."""
        terms = (*self.terms, *self.endogenous, *self.instruments, *self.pooled)
        categories = (f"C({column})" for columns in self.effects for column in columns)
        return list(dict.fromkeys([*(factor for term in terms for factor in term), *categories]))

    @property
    def has_constant(self) -> bool:
        """Whether an intercept, or a set of effects, spans one."""
        return () in (*self.terms, *self.pooled) or bool(self.effects) or self.time_effects

    def calls(self, function: str) -> bool:
        """Whether the right-hand side uses a function of that name."""
        trees = (ast.parse(factor.strip(), mode="eval") for factor in self.factors)
        names = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name))
        return any(node.id == function for node in names)

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side uses, each once."""
        tokens = (match[0] for factor in self.factors for match in TOKEN.finditer(factor))
        return list(dict.fromkeys(map(self.spell, tokens)))

    def spell(self, expression: str) -> str:
        """An expression with the columns' own names."""
        return TOKEN.sub(lambda match: self.names[int(match[1])], expression)


def parse(text: object, names: list[str], *, outcome: bool, pooled: object = None) -> Formula:
    """Parse "y ~ x", or only a right-hand side, over the columns `names`."""
    example = '"y ~ x1 + x2"' if outcome else '"x1 + x2"'
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {example}, not {type(text).__name__}.")
    with habits_named(text, names):
        formula = _parse(text, names, outcome, example)
    with habits_named(pooled, names):
        return formula if pooled is None or not outcome else _with_pooled(formula, pooled)


def _parse(text: str, names: list[str], outcome: bool, example: str) -> Formula:
    code, names = _tokenise(text, names)
    code, effects, first_stage = _split_parts(code, text, allowed=outcome)
    left, tilde, _ = outermost(code).rpartition("~")
    if outcome and not left.strip():
        raise InputError(f"The formula {text!r} needs an outcome and a ~, as in {example}.")
    if "~" in left or (left.strip() and not outcome):
        wanted = "one ~" if outcome else "only a right-hand side"
        raise InputError(f"The formula {text!r} must have {wanted}, as in {example}.")
    if re.search(r"[-+*/:^]", left):  # which formula algebra would misread, in silence
        raise InputError(
            f"The formula {text!r} must have one outcome. Fit several one at a time, and put "
            "arithmetic inside I(), as in I(y - rf)."
        )
    right = code[len(left + tilde) :]
    formula = Formula(names, None, _right_side(right, text, names), effects=effects)
    if both := [own[0] for own in effects if len(own) == 1 and own in formula.terms]:
        raise InputError(
            f"{formula.spell(both[0])!r} is a regressor and after the | too, where its fixed "
            f"effects would absorb it. Instruments are written as in {_WITH_INSTRUMENTS}."
        )
    if first_stage is not None:
        endogenous, instruments = (_further_terms(side, text, names) for side in first_stage)
        if not endogenous or not instruments or () in (*endogenous, *instruments):
            raise InputError(
                f"In {text!r}, name the endogenous terms and then their instruments, with no "
                f"intercept, as in {_WITH_INSTRUMENTS}."
            )
        formula = replace(formula, endogenous=endogenous, instruments=instruments)
    elif not right.strip() or not formula.terms:
        raise InputError(
            f"The formula {text!r} has no terms. For a mean alone, its right side is 1."
        )
    if not outcome:
        return formula
    outcomes = [term for term in _terms(code[: len(left)], text) if term]
    if len(outcomes) != 1 or len(outcomes[0]) != 1:
        raise InputError(f"The formula {text!r} must have one outcome, as in {example}.")
    return replace(formula, outcome=outcomes[0][0])


def _with_pooled(formula: Formula, text: object) -> Formula:
    example = spell({"pooled": "x1+C(grade)"})
    if not isinstance(text, str):
        raise InputError(f"{argument('pooled')} must be text, as in {example}, not {text!r:.60}.")
    code, names = _tokenise(text, formula.names)
    terms = (
        ()
        if re.search(r"_\s*~", code) or re.search("[~|]", outermost(code))
        else _further_terms(code, text, names)
    )
    if not terms:
        raise InputError(
            f"{argument('pooled')} must list regressors, as in {example}, and {text!r} does not. "
            "Fixed effects and instruments belong in the formula."
        )
    if (formula.outcome,) in terms:
        raise InputError(f"{argument('pooled', given=text)} holds the outcome. Take it out.")
    if both := [
        ":".join(own) for own in terms if own and own in formula.terms + formula.endogenous
    ]:
        raise InputError(
            f"{formula.spell(both[0])!r} is pooled and in the formula too, where each unit's own "
            "coefficient would absorb it. Write it in one of the two."
        )
    return replace(formula, names=names, pooled=terms)


def _further_terms(code: str, text: str, names: list[str]) -> Terms:
    """Those of a part that has no intercept unless it says so."""
    if not code.strip():
        return ()
    stated = re.search(r"(?:^|\+)\s*1\s*(?:\+|$)", outermost(code))
    return tuple(term for term in _right_side(code, text, names) if term or stated)


def _right_side(code: str, text: str, names: list[str]) -> Terms:
    """Its terms. It refuses what formula algebra would read, in silence, as something else."""
    blanked = outermost(code)
    if re.search(r"(?:^|[\s_])\(\s*[\w\s+]+=[\w\s+]+\)", code):
        raise InputError(f"In {text!r}, write instruments as in {_WITH_INSTRUMENTS}.")
    if re.search(r"(_col[0-9]+_|#)\s*(\*\*|\^)", blanked):
        raise InputError(f"In {text!r}, write a power inside I(), as in I(x**2).")
    if re.search(r"/\s*[0-9.]", blanked):
        raise InputError(f"In {text!r}, put a division inside I(), as in I(x / 100).")
    terms = _terms(code, text)
    _check_products(code, blanked, text)
    for match in re.finditer(r"-\s*(_col[0-9]+_|[\w.]*#+)", blanked):
        if terms and code.count(token := code[slice(*match.span(1))]) == 1:
            raise InputError(
                f"In {text!r}, the minus sign removes the term "
                f"{Formula(names, None, terms).spell(token)!r}, which is not there. To subtract, "
                "write I(a - b)."
            )
    return terms


def _check_products(written: str, blanked: str, text: str) -> None:
    """A formula's algebra takes x:x as x, and a/b as a + a:b. `blanked` is `outermost`'s."""
    if not re.search("[:*/]", blanked):
        return
    operand = re.compile(r"[\w.]*#+|_col[0-9]+_")
    factors = [
        written[slice(*found.span())].replace(" ", "") for found in operand.finditer(blanked)
    ]
    for factor, found in zip(factors, operand.finditer(blanked), strict=True):
        if re.match(r"\s*/", blanked[found.end() :]) and not factor.startswith("C("):
            warn(f"In {text!r}, a/b is read as a + a:b. For a ratio, write I(a / b).")
    if len(set(factors)) == len(factors):
        return
    # With a name for each place in which a factor stands, the algebra merges none.
    places = itertools.count()
    apart = _terms(operand.sub(lambda _: f" _col{next(places)}_ ", blanked), text)
    if any(len({factors[int(token[4:-1])] for token in term}) < len(term) for term in apart):
        cause = f"In {text!r}, a term's product with itself"
        if "(" not in blanked:
            raise InputError(f"{cause} would be that term. For a square, write I(x**2).")
        warn(f"{cause} is read as that term. For a square, write I(x**2).")


def _split_parts(code: str, text: str, *, allowed: bool) -> tuple[str, Terms, list[str] | None]:
    """The outcome and the exogenous terms; the effects; and both sides of any first stage.

    That is written "+ [x ~ z]", as in linearmodels, or "| x ~ z" at the end, as in fixest.
    """
    main, *parts = _split_at("|", code)
    stages = [parts.pop()] if parts and "~" in outermost(parts[-1]) else []
    for found in reversed(list(re.finditer(r"(?:(?<=[~+])|^)\s*(#+)", outermost(main)))):
        inner, after = main[found.start(1) + 1 : found.end() - 1], main[found.end() :]
        if main[found.start(1)] == "[" and "~" in outermost(inner):
            if not re.match(r"\s*(?:[-+]|$)", after):
                raise InputError(f"In {text!r}, add the brackets, as in {_WITH_INSTRUMENTS}.")
            stages.append(inner)
            before = main[: found.start()]
            main = (before[:-1] if before.endswith("+") else f"{before} 1") + after
    if not allowed and (parts or stages):
        raise InputError(
            f"The formula {text!r} has a | part, or instruments. They require a long table and an "
            'outcome, as in "y ~ x | year".'
        )
    sides = _split_at("~", stages[0]) if stages else None
    if len(stages) > 1 or (sides and len(sides) != 2):
        raise InputError(
            f"In {text!r}, list all the endogenous terms and all the instruments in one place, as "
            'in "y ~ w + [x1 + x2 ~ z1 + z2]".'
        )
    if stages and [part.strip() for part in parts] == ["0"]:  # as felm writes no effects
        parts = []
    sets = [term.split("^") for term in parts[0].split("+")] if parts else []
    found_sets = [[_EFFECT.fullmatch(column) for column in columns] for columns in sets]
    if len(parts) > 1 or not all(map(all, found_sets)) or ("~" not in main and (parts or stages)):
        raise InputError(
            f'In {text!r}, the | part must list columns, as in "y ~ x | year + grade" or '
            '"y ~ x | region^year". Each unit already has its own intercept. Other regressors '
            f"that all units share belong in {argument('pooled', '{}=')}."
        )
    effects = (tuple(dict.fromkeys(m[1] or m[2] for m in own if m)) for own in found_sets)
    return main, tuple(dict.fromkeys(effects)), sides


def _split_at(mark: str, code: str) -> list[str]:
    """At each `mark` that is no part of a string or a call."""
    edges = [-1, *(i for i, char in enumerate(outermost(code)) if char == mark), len(code)]
    return [code[start + 1 : end] for start, end in itertools.pairwise(edges)]


def _tokenise(text: str, names: list[str]) -> tuple[str, list[str]]:
    """The formula with a token in place of each column's name, and the names in the case typed."""
    places = {name: place for place, name in enumerate(names)}
    typed = list(names)
    bare = re.sub(rf"`[^`]*`|{STRING}", "``", text)
    for name in names:
        spaced = name in bare and re.fullmatch(r"[^\W\d][\w.]*(?:(?:-| +)[\w.]+)+", name)
        if spaced and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise InputError(f"In a formula, write the column {name!r} in backticks: `{name}`.")

    def token(name: str) -> str:
        place = places[find_column(name, names)]
        if same_but_for_case(name.swapcase(), names) == names[place]:  # so no other column fits
            typed[place] = name
        return f"_col{place}_"

    def swap(match: re.Match[str]) -> str:
        quoted = match["quoted"] if match["q"] is None else match["q"][1:-1]
        if quoted is not None:
            return token(quoted)
        if (name := match["name"]) is None:
            return match[0]
        is_call = match["call"] is not None
        if name in places and not is_call:
            return token(name)
        root, dot, rest = name.partition(".")
        if dot and root in ("np", "contr"):
            return name
        if dot and not is_call and same_but_for_case(name, names):
            return token(name)
        if not is_call and same_but_for_case(rest, names) and (hint := operator_hint(name)):
            raise InputError(f"{name!r} is Stata's spelling. {hint}")
        if dot and same_but_for_case(root, names):
            return f"{token(root)}.{rest}"
        if is_call and not name.isidentifier() and (hint := function_hint(name)):
            raise InputError(f"{name!r} is R's spelling. {hint}")
        return name if is_call or keyword.iskeyword(name) or name in _OWN_NAMES else token(name)

    return _PIECE.sub(swap, text), typed


def _terms(code: str, text: str) -> Terms:
    plain = [part.strip() for part in code.split("+")]
    if all(TOKEN.fullmatch(part) or part == "1" for part in plain):  # spares a slow import
        return ((), *((part,) for part in dict.fromkeys(plain) if part != "1"))

    import formulaic
    from formulaic.errors import FormulaicError

    if re.search(r"(?<![\w.)#])\.(?![\w.])", outermost(code)):
        raise InputError(f"In {text!r}, list the regressors: a dot does not stand for them.")
    try:
        terms = [tuple(f.expr for f in term.factors) for term in formulaic.Formula(code)]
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
