"""Evaluate a formula on a table, and drop nothing silently."""

import ast
import builtins
import re
import sys
import warnings
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.transforms import TRANSFORMS

from carpm.base.errors import CarpmError, listing, suggestion
from carpm.base.limits import require_memory
from carpm.base.types import Array


class Side:
    """The terms on one side of a formula, and the table's columns that they read."""

    def __init__(self, terms: Any, data: pd.DataFrame, text: str) -> None:
        self.terms, self.text, self.functions = terms, text, _callers_functions()
        named = {name for term in terms for factor in term.factors for name in _names(factor)}
        self.variables = sorted(map(str, named & set(data.columns)))
        unknown = sorted(map(str, named.difference(data.columns, self.functions, TRANSFORMS, dir(builtins))))
        if unknown:
            hint = suggestion(unknown[0], data.columns) or f" The columns are {listing(data.columns, 12)}."
            raise CarpmError(
                f"The formula names {unknown[0]!r}, which is not a column.{_backticks(text, data) or hint}"
            )

    def gaps(self, data: pd.DataFrame) -> pd.DataFrame:
        """Where the columns have no value."""
        return pd.DataFrame({name: data[name].isna().to_numpy() for name in self.variables}, range(len(data)))

    def evaluate(self, data: pd.DataFrame, labels: pd.Index) -> tuple[Array, list[str], dict[str, list[int]]]:
        """The matrix, its column names, and the columns of each term."""
        frame = pd.DataFrame({name: self._plain(data[name], labels) for name in self.variables}, range(len(data)))
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                matrix = self.terms.get_model_matrix(frame, context=self.functions, na_action="ignore", output="numpy")
            values, spec = np.array(matrix, dtype=float).reshape(len(data), -1), matrix.model_spec
        except Exception as error:  # a formula is the user's own code
            raise CarpmError(f"Cannot evaluate the formula {self.text!r}: {_first_line(error)}") from None
        names = list(spec.column_names)
        for name, column in zip(names, values.T):
            if not np.isfinite(column).all():
                fault = "infinite" if np.isinf(column).any() else "undefined"
                raise CarpmError(
                    f"{name} is {fault} for the areas {listing(labels[~np.isfinite(column)])}. Mend those values "
                    "or the transformation."
                )
        return values, names, {str(term): list(columns) for term, columns in spec.term_indices.items()}

    def _plain(self, column: pd.Series, labels: pd.Index) -> Any:
        """The column in NumPy's types, whatever its storage."""
        if column.dtype == "category":
            return column.cat.remove_unused_categories().array
        values = column.to_numpy() if column.dtype.kind in "iufb" else column.to_numpy(dtype=object)
        kind = pd.api.types.infer_dtype(values)
        if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
            numbers = values.astype(float)
            # Whole numbers stay so only to name levels, since their powers could overflow.
            return values if kind == "integer" and self._is_wrapped(str(column.name)) else numbers
        name, texts = str(column.name), pd.Series(values).astype(str)
        if kind.startswith(("date", "time", "period")) and not self._is_wrapped(name):
            raise CarpmError(f"The column {name} holds dates. Convert it to a number, or write C({name}).")
        if not self._is_wrapped(name):
            _refuse_numbers_as_text(name, texts, labels)
        require_memory(16.0 * len(texts) * texts.nunique(), f"A term for each level of {name}", "Drop it.")
        return texts.to_numpy(dtype=object)

    def _is_wrapped(self, name: str) -> bool:
        return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]|{re.escape(name)}`?\s*[=!]=", self.text) is not None


def parse(formula: str, data: pd.DataFrame) -> tuple[Side, Side]:
    """The response's side and the covariates' side."""
    if not isinstance(data, pd.DataFrame):
        raise CarpmError(f"data must be a pandas or GeoPandas frame, not {type(data).__name__}.")
    if not data.columns.is_unique:
        raise CarpmError(f"The columns {listing(data.columns[data.columns.duplicated()])} occur twice. Rename one.")
    available = [name for name in data.columns if data[name].dtype.name != "geometry"]
    try:
        parsed = Formula.from_spec(formula, context={"__formulaic_variables_available__": available})
        sides = [parsed.lhs, parsed.rhs]
        if not all(isinstance(side, SimpleFormula) for side in sides) or not sides[0]:
            raise AttributeError
        return Side(sides[0], data, formula), Side(sides[1], data, formula)
    except CarpmError:
        raise
    except AttributeError:
        raise CarpmError(f"The formula {formula!r} must have the form 'y ~ x1 + x2', with no '|'.") from None
    except Exception as error:
        raise CarpmError(
            f"Cannot read the formula {formula!r}: {_first_line(error)}{_backticks(formula, data)}"
        ) from None


def _names(factor: Any) -> set[str]:
    """The names that a factor reads. Formulaic's own list leaves out the arguments of `scale`, `bs` and the like."""
    if factor.eval_method.value != "python":
        return {factor.expr} if factor.eval_method.value == "lookup" else set()
    quoted = re.findall(r"""`([^`]*)`|\bQ\(["'](.+?)["']\)""", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub("`[^`]*`", "(0)", factor.expr), mode="eval")))
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return {node.id for node in nodes if isinstance(node, ast.Name)} - bound | {"".join(pair) for pair in quoted}


def _backticks(formula: str, data: pd.DataFrame) -> str:
    bare = [c for c in map(str, data.columns) if not c.isidentifier() and c and c in str(formula).replace(f"`{c}`", "")]
    return f" Write that column as `{bare[0]}`, in backticks." if bare else ""


def _refuse_numbers_as_text(name: str, texts: pd.Series, labels: pd.Index) -> None:
    """A column of numbers with one stray entry would otherwise become a factor."""
    if (
        texts.str.fullmatch(r"\s*[-+−<>(]?\s*[$€£]?\s*[0-9][0-9.,' \u00a0]*(?:[eE][-+]?[0-9]+)?\s*[%)€]?\s*").mean()
        <= 0.5
    ):
        return
    odd = np.flatnonzero(pd.to_numeric(texts, errors="coerce").isna())
    example = f": area {labels[odd[0]]} has {texts.iloc[odd[0]][:30]!r}" if len(odd) else ""
    raise CarpmError(
        f"The column {name} holds numbers as text{example}. Make it numeric (on the command line, --decimal "
        f"settles commas and points), or write C({name}) if these are categories."
    )


def _callers_functions() -> dict[str, Any]:
    """The user's functions and modules, but not their data: a misspelt column must not find a variable."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("carpm."):
        frame = frame.f_back
    scope = {**frame.f_globals, **frame.f_locals}
    return {name: value for name, value in scope.items() if callable(value) or isinstance(value, ModuleType)}


def _first_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
