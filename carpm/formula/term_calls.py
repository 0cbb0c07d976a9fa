"""The parts of a mixed model's formula that are not covariates: terms such as rw(year) and (1 | g), and offsets."""

import ast
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from carpm.base import CarpmError, first_line, suggestion
from carpm.formula.model_matrix import FormulaSide, callers_scope, index_hint
from carpm.formula.r_habits import CONSTANTS

KINDS = ("iid", "rw", "ar", "s", "spatial", "spacetime", "me", "offset")
COLUMN_KEYWORDS = ("g", "t", "x", "region", "by", "se")  # arguments that, like the first, are read from the table
_NAME = r"(?:`[^`]*`|\w+)"


class ColumnArgument(NamedTuple):
    name: str  # of the column, or the expression's text
    side: FormulaSide
    is_plain: bool  # a column as it stands, which need not be numeric
    is_factor: bool = False  # it was written in C()


class TermCall(NamedTuple):
    """Each argument is a `ColumnArgument`, or an option's value."""

    kind: str
    text: str
    args: list[Any]
    kwargs: dict[str, Any]

    @property
    def columns(self) -> list[ColumnArgument]:
        return [value for value in (*self.args, *self.kwargs.values()) if isinstance(value, ColumnArgument)]


def without_bars(right: str) -> str:
    """The right of a formula, with lme4's (1 | g) written as iid(g)."""
    opened, spans = [], []
    for token in tokenize(right):
        if token.kind is Token.Kind.CONTEXT and token.token == "(":
            opened.append([token.source_start, False])
        elif token.kind is Token.Kind.OPERATOR and "|" in token.token and opened:
            opened[-1][1] = True
        elif token.kind is Token.Kind.CONTEXT and token.token == ")" and opened:
            start, has_bar = opened.pop()
            if has_bar:
                spans.append((start, token.source_end + 1))
    for start, stop in reversed(spans):
        right = right[:start] + _as_iid(right[start:stop]) + right[stop:]
    return right


def _as_iid(text: str) -> str:
    """(1 | a/b) is (1 | a) + (1 | a:b), and (1 | a:b) is iid(a, b)."""
    found = re.fullmatch(rf"\(\s*(?:1|0\s*\+\s*({_NAME}))\s*\|\|?\s*({_NAME}(?:\s*[:/]\s*{_NAME})*)\s*\)", text)
    if found is None:
        raise CarpmError(
            f"Cannot read {text}. Write (1 | g) for an effect of each level of a column, (1 | a/b) for nested groups, "
            "and iid(g) + iid(g, by=x) for independent levels and slopes."
        )
    names, terms, by = [], [], f", by={found[1]}" if found[1] else ""
    for name, separator in re.findall(rf"({_NAME})\s*([:/]?)", found[2]):
        names.append(name)
        terms += [] if separator == ":" else [f"iid({', '.join(names)}{by})"]
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def split_calls(terms: SimpleFormula, data: pd.DataFrame, formula: str) -> tuple[SimpleFormula, list[TermCall]]:
    """The covariates, and the rest. A function of the caller's keeps its own meaning."""
    scope, covariates, calls = callers_scope(), [], []
    for term in terms:
        found = [call for factor in term.factors if (call := _call_of(factor, data, scope, formula))]
        if found and len(term.factors) > 1:
            raise CarpmError(
                f"{found[0].text} cannot be part of the interaction {term}. For a slope that varies, write "
                "iid(g, by=x) or spatial(by=x); for a term by group, s(x, by=g); for space and time, spacetime(t)."
            )
        calls += found
        covariates += [] if found else [term]
    return SimpleFormula(covariates), calls


def _call_of(factor: Factor, data: pd.DataFrame, scope: Mapping[str, Any], formula: str) -> TermCall | None:
    if factor.eval_method.value != "python":
        return None
    # Python cannot parse backticks, so they are put back in each argument.
    code = re.sub("`([^`]*)`", lambda found: f"_quoted_{found[1].encode().hex()}", factor.expr)
    node = ast.parse(code, mode="eval").body
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in KINDS):
        return None
    if callable(scope.get(node.func.id)):
        return None

    kind = node.func.id
    if kind == "s" and any(isinstance(other, ast.Name) and other.id in data.columns for other in node.args[1:]):
        raise CarpmError(
            f"{factor.expr} would be a surface in two covariates, which carpm does not fit. Write s(x) + s(z) for a "
            "curve in each, or s(x, by=z) for a curve that changes with z."
        )

    def value(key: str | int | None, argument: ast.expr) -> Any:
        is_number = isinstance(argument, ast.Constant) and isinstance(argument.value, int | float)
        is_column = key in (0, *COLUMN_KEYWORDS) or (isinstance(key, int) and kind in ("iid", "me"))
        if not is_column or (is_number and kind == "me" and key):
            return _option(argument, scope, factor.expr)
        column = _column(argument, data, formula)
        is_factor = key == "by" and isinstance(argument, ast.Call) and ast.unparse(argument.func) in ("C", "factor")
        return column and column._replace(is_factor=is_factor)

    args = [value(i, argument) for i, argument in enumerate(node.args)]
    return TermCall(node.func.id, factor.expr, args, {str(k.arg): value(k.arg, k.value) for k in node.keywords})


def _column(node: ast.expr, data: pd.DataFrame, formula: str) -> ColumnArgument | None:
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "Q", "factor") and len(node.args) == 1:
        node = node if node.keywords else node.args[0]
    if isinstance(node, ast.Constant) and node.value is None:
        return None
    text = re.sub("_quoted_([0-9a-f]*)", lambda found: f"`{bytes.fromhex(found[1]).decode()}`", ast.unparse(node))
    is_plain = isinstance(node, ast.Name) or (isinstance(node, ast.Constant) and isinstance(node.value, str))
    name = str(node.value) if isinstance(node, ast.Constant) else text.strip("`") if is_plain else text
    if is_plain and name not in data.columns:
        hint = index_hint(name, data) or suggestion(name, data.columns)
        raise CarpmError(f"The formula names {name!r}, which is not a column.{hint}")
    factor = Factor(name, eval_method="lookup" if is_plain else "python")
    return ColumnArgument(name, FormulaSide(SimpleFormula([Term([factor])]), data, formula), is_plain)


def _option(node: ast.expr, scope: Mapping[str, Any], text: str) -> Any:
    """It may be one of the caller's variables, as a second graph must be."""
    try:
        return eval(ast.unparse(node), CONSTANTS | dict(scope))
    except Exception as error:  # a formula is the user's own code
        raise CarpmError(f"Cannot evaluate {text}: {first_line(error)}. Put text in quotes.") from None
