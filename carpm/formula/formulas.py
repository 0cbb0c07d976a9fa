"""Read a formula: arithmetic on its left, as in R, and model terms on its right."""

import re
from collections.abc import Collection, Hashable
from itertools import accumulate, pairwise

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser.algos.sanitize_tokens import sanitize_python_code
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from carpm.base import CarpmError, first_line
from carpm.formula.model_matrix import FormulaSide, backticks_hint
from carpm.formula.r_habits import spelling_hint, with_powers
from carpm.formula.term_calls import TermCall, split_calls, without_bars
from carpm.tables.hidden import HIDDEN

# Quoted text, or a caret that is a power and not the exclusive-or of two comparisons.
_CARET = re.compile(r"""("[^"]*"|'[^']*'|`[^`]*`)|\^(?!\s*\([^()]*[<>=])""")


def parse(
    formula: str, data: pd.DataFrame, reserved: Collection[Hashable] = (), multivariate: bool = False
) -> tuple[FormulaSide, FormulaSide, list[TermCall]]:
    """The response's side, the covariates' side, and a mixed model's terms and offsets.

    A dot leaves out the response's columns and the `reserved` ones. Only if `multivariate` does a plus
    on the left separate responses.
    """
    try:
        left, right = _split(formula)
        responses = _summands(left) if multivariate else [left]
        response = FormulaSide(SimpleFormula([_response(tokens, data) for tokens in responses]), data, formula, True)
        right, taken = without_bars(with_powers(right)), {*reserved, *response.variables}
        _, calls = split_calls(_terms(right, data, taken, formula), data, formula)
        taken.update(name for call in calls for column in call.columns for name in column.side.variables)
        covariates = FormulaSide(split_calls(_terms(right, data, taken, formula), data, formula)[0], data, formula)
    except CarpmError:
        raise
    except Exception as error:
        hint = backticks_hint(formula, data) or spelling_hint(formula)
        raise CarpmError(f"Cannot read the formula {formula!r}: {first_line(error)}{hint}") from None
    _check_no_lagged_response(response, covariates)
    _refuse_arithmetic(list(tokenize(right)), list(data.columns))
    return response, covariates, calls


def canonical_name(coefficient: str) -> str:
    """One spelling for a:b and b:a, and for the levels 1 and 1.0."""
    coefficient = re.sub(r"(?<=[0-9])\.0(?=\])", "", coefficient)
    if lagged := re.fullmatch(r"lag\((.*)\)", coefficient):
        return f"lag({canonical_name(lagged[1])})"
    depths = accumulate((letter in "([") - (letter in ")]") for letter in coefficient)
    colons = [i for i, depth in enumerate(depths) if coefficient[i] == ":" and not depth]
    return ":".join(sorted(coefficient[i + 1 : j] for i, j in pairwise([-1, *colons, len(coefficient)])))


def canonical_term(term: str) -> str:
    """One spelling for a term as its user wrote it and as formulaic names it."""
    return canonical_name(re.sub(r"[\s`]", "", term).replace("^", "**").replace('"', "'").strip("{}"))


def _terms(right: str, data: pd.DataFrame, taken: Collection[Hashable], formula: str) -> SimpleFormula:
    unused = [name for name in data.columns if name not in taken and data[name].dtype.name != "geometry"]
    unused = [name for name in unused if not str(name).endswith(HIDDEN)]
    tokens = [(token.kind, token.token) for token in tokenize(right)]
    if (Token.Kind.NAME, "1") in tokens or ("1" in map(str, unused) and "." in (text for _, text in tokens)):
        raise CarpmError("A column called 1 cannot be told from the intercept. Rename it.")
    terms = Formula.from_spec(right, context={"__formulaic_variables_available__": unused})
    if not isinstance(terms, SimpleFormula):
        raise _malformed(formula)
    return terms


def _split(formula: str) -> tuple[list[Token], str]:
    """The tokens before the tilde, and the text after it."""
    tokens = list(tokenize(formula))
    for i, (token, depth) in enumerate(zip(tokens, _depths(tokens))):
        if i and not depth and token.kind is Token.Kind.OPERATOR and token.token.startswith("~"):
            return tokens[:i], formula[formula.index("~", token.source_start) + 1 :]
    raise _malformed(formula)


def _malformed(formula: str) -> CarpmError:
    return CarpmError(f"The formula {formula!r} must have the form 'y ~ x1 + x2', with no '|' outside brackets.")


def _depths(tokens: list[Token]) -> list[int]:
    """How many brackets are open after each token."""
    brackets = (token.token if token.kind is Token.Kind.CONTEXT else "" for token in tokens)
    return list(accumulate((bracket in ("(", "[")) - (bracket in (")", "]")) for bracket in brackets))


def _unbracketed(tokens: list[Token]) -> list[Token]:
    while len(tokens) > 2 and all(_depths(tokens)[:-1]):
        tokens = tokens[1:-1]
    return tokens


def _summands(tokens: list[Token]) -> list[list[Token]]:
    tokens = _unbracketed(tokens)
    for i, (token, depth) in enumerate(zip(tokens, _depths(tokens))):
        is_plus = token.kind is Token.Kind.OPERATOR and token.token == "+"
        if i and is_plus and not depth and not re.fullmatch(r"[0-9.]+[eE]", tokens[i - 1].token):
            return _summands(tokens[:i]) + _summands(tokens[i + 1 :])
    return [tokens]


def _response(tokens: list[Token], data: pd.DataFrame) -> Term:
    """One response, as a Python expression."""
    tokens = _unbracketed(tokens)
    if len(tokens) == 1 and tokens[0].kind is Token.Kind.NAME:
        return Term([Factor(tokens[0].token, eval_method="lookup")])
    words = []
    for token in tokens:
        if token.kind is Token.Kind.NAME and token.token in data.columns and not token.token.isidentifier():
            words.append(f"`{token.token}`")
        elif token.kind is Token.Kind.PYTHON:
            words.append(f"({token.token})")
        elif token.kind is Token.Kind.OPERATOR and token.token == "|" and words[-1] != ")":
            raise _malformed(token.source)
        else:
            words.append("*" if token.token == ":" else token.token)
    # A space keeps two names apart, and would break 1e-3.
    code = re.sub(r"(?<=[0-9.][eE]) ([-+]) (?=[0-9])", r"\1", " ".join(words))
    code = _CARET.sub(lambda found: found[1] or "**", code)
    return Term([Factor(sanitize_python_code(code), eval_method="python")])


def _check_no_lagged_response(left: FormulaSide, right: FormulaSide) -> None:
    lags = [f"lag({canonical_term(str(term))})" for term in left.terms]
    for term in () if "lag" in right.functions else right.terms:
        if any(lag in canonical_term(str(term)) for lag in lags):
            raise CarpmError(
                f"{term} has the neighbours' responses, which depend on the area's own, so as a covariate it would "
                "get a biased coefficient. Leave it out, and use carpm.models.spatial_lag."
            )


def _refuse_arithmetic(tokens: list[Token], in_dot: list[Hashable]) -> None:
    """Among the covariates, x**2 is x and a - b is a. Both read as arithmetic, and would vanish unseen."""
    words = [token.token for token in tokens]
    for before, after in pairwise(tokens):
        if before.kind in (Token.Kind.NAME, Token.Kind.PYTHON) and after.token in ("**", "^"):
            raise CarpmError(
                f"On the right of a formula any power of {before} is {before}. For its square, write I({before}**2)."
            )
        is_absent = after.kind in (Token.Kind.NAME, Token.Kind.PYTHON) and words.count(after.token) == 1
        if before.token == "-" and is_absent and not ("." in words and after.token in in_dot):
            raise CarpmError(
                f"On the right of a formula '- {after}' removes a term, and there is no such term. To subtract, "
                f"write I(... - {after})."
            )
