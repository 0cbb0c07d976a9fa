"""The functions that a user of R writes in a formula, and the spelling of those that Python cannot take."""

import re
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.utils.stateful_transforms import stateful_transform
from scipy.interpolate import BSpline

from carpm.base import Array, CarpmError

# Quoted text, or a caret before a number, a column or plain arithmetic. Before a comparison it is an exclusive-or.
_POWER = re.compile(
    r"""("[^"]*"|'[^']*'|`[^`]*`)|\^(?=\s*([-\d.`]|(?!True|False)\w+\b(?!\s*[.(\[])|\([^()<>=~&|]*\)(?!\s*\.)))"""
)
BRACKET_COMPARISONS = "Bracket each comparison, and join them with one & or |: (a > 1) & (b < 2)."
_SPELLINGS = {
    r"\bas\.(factor|character)\(": "Write factor(x).",
    r"\bas\.(numeric|integer|double)\(": "Leave out as.numeric: numbers and truth values are numeric as they stand.",
    r"\bis\.na\(": "Make the indicator a column of the table, with data['x'].isna().",
    r"\brelevel\(": "For another reference level, write C(g, contr.treatment('level')).",
    r"\bBoundary\.knots\b": "Write boundary_knots=.",
    r"\bna\.rm\b": "Write x.mean() and the like, which leave out missing values.",
    r"\b(mean|median|sd|var)\((?<!\.mean\()(?<!\.median\()(?<!\.var\()": "Write x.mean(), x.std(), or scale(x).",
    r"\bcut\((?<!\.cut\()(?<!\.qcut\()": "Import pandas as pd, and write pd.cut(x, [0, 10, 20]).",
    r"\bfactor\(.*\b(labels|ordered)\s*=": "factor takes only levels=. For more, make the column a pd.Categorical.",
    r"\binteraction\(": "Write a:b, or make a column that names each combination.",
    r"=\s*[TF]\s*[,)]": "Write TRUE or FALSE.",
    r"\*\s*pi\b|\bpi\s*[*/]|\b(sin|cos)\((?<!\.sin\()(?<!\.cos\()": "Write np.pi, np.sin and np.cos.",
    r"%%|%/%": "Write % for a remainder, and // for a whole quotient.",
    r"%in%": "Write I(x.isin([1, 2])).",
    r"[<>=][^()&|]*[&|][^()]*[<>=]": BRACKET_COMPARISONS,
    r"[(,&|]\s*!(?!=)": "For 'not', write ~(a > 1).",
    r"\([^()]*\^\s*[\w.]+[.(]": "Write the power with **.",
}


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    test = pd.Series(test)
    chosen = pd.Series(yes, test.index).where(test.fillna(0).astype(bool), pd.Series(no, test.index))
    return chosen.where(test.notna()).infer_objects()


@stateful_transform
def ns(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    boundary_knots: Any = None,
    _state: Any = None,
) -> dict[int, Array]:
    """The basis of natural cubic splines that R's package splines has. It is straight past the boundary knots."""
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        _state["knots"] = _knots(x[np.isfinite(x)], df, knots, intercept, boundary_knots)
    padded = np.pad(_state["knots"], 3, mode="edge")
    splines, ends = BSpline(padded, np.eye(len(padded) - 4)[:, 1 - intercept :], 3), padded[[0, -1]]
    natural = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    basis = (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ natural
    return dict(enumerate(basis.T, start=1))


def _knots(x: Array, df: int | None, inner: Any, intercept: bool, ends: Any) -> Array:
    low, high = (x.min(), x.max()) if ends is None else ends
    if inner is not None and df is not None and df != np.size(inner) + 1 + intercept:
        raise CarpmError("df and knots disagree. Give ns one of them.")
    if inner is None:
        count = 0 if df is None else df - 1 - intercept
        if count < 0 or count % 1:
            raise CarpmError(f"ns needs a whole df of at least {1 + intercept}, not {df}.")
        inner = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, int(count) + 2)[1:-1])
    knots = np.array([low, *np.sort(np.atleast_1d(inner)), high], dtype=float)
    if not (np.diff(knots) > 0).all():
        raise CarpmError("the knots of ns must differ, and lie inside the range of its column. Use fewer.")
    return knots


FUNCTIONS = {
    # NumPy would take a further column for the place to put its result.
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "sqrt": lambda x: np.sqrt(x),
    "log1p": lambda x: np.log1p(x),
    "expm1": lambda x: np.expm1(x),
    "floor": lambda x: np.floor(x),
    "ceiling": lambda x: np.ceil(x),
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "ifelse": ifelse,
    "ns": ns,
    "c": lambda *values: list(values),
}
CONSTANTS = {"TRUE": True, "FALSE": False}


def names_in(formula: str) -> set[str]:
    """R's names that a formula uses as R would. One that stands alone is still a misspelt column."""
    return {*CONSTANTS, *(name for name in (*FUNCTIONS, "factor") if re.search(rf"\b{name}\s*\(", formula))}


def with_powers(right: str) -> str:
    """Inside a call, such as I(x^2), a caret becomes Python's power."""
    for token in reversed(list(tokenize(right))) if "^" in right else ():
        if token.kind is Token.Kind.PYTHON:
            start, stop = token.source_start, token.source_end + 1
            right = right[:start] + _POWER.sub(lambda found: found[1] or "**", right[start:stop]) + right[stop:]
    return right


def spelling_hint(formula: str) -> str:
    """A sentence for a formula that failed, if it has a habit that would make it."""
    text = str(formula)
    if pair := re.match(r"\s*cbind\(([^,()]+),([^,()]+)\)\s*~", text):
        cases, others = pair[1].strip(), pair[2].strip()
        return (
            f" For cases and non-cases, write '{cases} ~ ...' in glmm, with family='binomial' and "
            f"trials=data.eval('{cases} + ({others})'). For two responses, write '{cases} + {others} ~ ...' in "
            "multivariate_car."
        )
    if re.match(r"\s*cbind\(", text):
        return " Write 'a + b + c ~ ...' in multivariate_car; or for cases out of trials, use glmm's trials=."
    return next((f" {mend}" for pattern, mend in _SPELLINGS.items() if re.search(pattern, text)), "")
