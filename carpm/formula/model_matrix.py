"""Evaluate one side of a formula on a table, in the table's order, and drop nothing silently."""

import ast
import builtins
import re
import sys
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.null_handling import drop_rows

from carpm.base import Array, CarpmError, first_line, listing, require_memory, suggestion
from carpm.formula import r_habits
from carpm.formula.operators import Materializer
from carpm.formula.spatial_lag import spatial_lag
from carpm.neighbors import Neighbors
from carpm.tables.numbers_as_text import holds_numbers, refusal

# Formulaic takes a Categorical for a factor, but cannot drop its rows.
drop_rows.register(pd.Categorical, lambda values, indices: values.delete(list(indices)))


class Encoding(NamedTuple):
    """How some columns of a matrix were made."""

    spec: ModelSpec  # with the levels, means, knots and the like that were found
    visible: Array  # the rows that the formula's functions saw
    columns: list[int]


class ModelMatrix(NamedTuple):
    rows: Array  # each row's place in the table
    values: Array
    names: list[str]
    terms: dict[str, list[int]]  # the columns of each
    levelless: dict[str, Array]  # for each factor, the rows that have none of its levels, or compare a NaN
    all_nan: set[str]  # the factors in which some function gave nothing but NaN
    encodings: list[Encoding]  # a later one replaces an earlier one's columns
    factors: set[str]  # the expressions that have levels


class FormulaSide:
    """The terms on one side of a formula, and the table's columns that they read."""

    graph: Neighbors | None = None  # over which `lag` averages

    def __init__(self, terms: SimpleFormula, data: pd.DataFrame, text: str, is_response: bool = False) -> None:
        self.terms, self.text, self.is_response = terms, text, is_response
        named = {name for term in terms for factor in term.factors for name in _names(factor)}
        self.functions = {name: value for name, value in _callers_functions().items() if name in named}
        self.variables = sorted(map(str, named & set(data.columns)))
        known = data.columns, self.functions, TRANSFORMS, r_habits.names_in(text), dir(builtins)
        if unknown := sorted(map(str, named.difference(*known))):
            hint = backticks_hint(text, data) or r_habits.spelling_hint(text) or suggestion(unknown[0], data.columns)
            hint = index_hint(unknown[0], data) or hint or f" The columns are {listing(data.columns, 12)}."
            raise CarpmError(f"The formula names {unknown[0]!r}, which is not a column.{hint}")

    @property
    def plain_columns(self) -> list[str]:
        """Those that are terms as they stand."""
        return [factor.expr for term in self.terms for factor in term.factors if factor.eval_method.value == "lookup"]

    def variables_by_term(self) -> dict[str, set[str]]:
        """The table's columns that each term reads."""
        return {str(t): set(self.variables).intersection(set().union(*map(_names, t.factors))) for t in self.terms}

    def gaps(self, data: pd.DataFrame) -> dict[str, Array]:
        """Where each column has no value."""
        return {name: data[name].isna().to_numpy() for name in self.variables}

    def evaluate(self, data: pd.DataFrame, labels: pd.Index, wanted: Array, required: Array) -> ModelMatrix:
        """The matrix of the `wanted` rows. One that a term leaves undefined is dropped, or refused if `required`."""
        visible = np.flatnonzero(wanted)
        matrix = self.matrix(data, labels, visible, wanted)
        whole = [] if wanted.all() else self._terms_of_whole_table(data, labels, matrix, wanted)
        matrix = self._across_gaps(matrix, whole, data, labels, wanted)
        needed = required[matrix.rows]
        for name, lacking in matrix.levelless.items():
            if (lacking & needed).any():
                raise CarpmError(
                    f"{name} is missing for the areas {listing(labels[matrix.rows[lacking & needed]])}: their values "
                    "are undefined, or in none of its levels. Give them a level, or make their response missing."
                )
        undefined = np.any([np.isnan(matrix.values).any(axis=1), *matrix.levelless.values()], axis=0) & ~needed
        if undefined.any():
            wanted = wanted.copy()
            wanted[matrix.rows[undefined]] = False
            matrix = self._across_gaps(self.matrix(data, labels, visible, wanted), whole, data, labels, wanted)
        for name, column in zip(matrix.names, matrix.values.T):
            if not np.isfinite(column).all():
                fault = "infinite" if np.isinf(column).any() else "undefined"
                raise CarpmError(
                    f"{name} is {fault} for the areas {listing(labels[matrix.rows[~np.isfinite(column)]])}. Mend "
                    "those values or the transformation."
                )
        return matrix

    def matrix(
        self, data: pd.DataFrame, labels: pd.Index, visible: Array, wanted: Array, spec: ModelSpec | None = None
    ) -> ModelMatrix:
        """The formula's functions see the `visible` rows in the order given; the `wanted` ones are encoded.

        With a `spec`, levels and transforms are those of an earlier table.
        """
        kept = wanted[visible]
        columns = {name: self._plain(data[name].iloc[visible], labels[visible], kept) for name in self.variables}
        frame = pd.DataFrame(columns, range(len(visible)))

        def categorical(values: Any, *args: Any, **kwargs: Any) -> Any:
            # Arithmetic is done in floats, which cannot overflow; whole numbers only name the levels.
            name = getattr(values, "name", None)
            if name in columns and self._is_factor(name) and values.equals(frame[name]):
                original = data[name].iloc[visible].reset_index(drop=True)
                if pd.api.types.infer_dtype(original[kept].to_numpy()) == "integer" and original.dtype != "category":
                    values = original.astype(object)
            return C(values, *args, **kwargs)

        context: dict[str, Any] = r_habits.FUNCTIONS | r_habits.CONSTANTS | {"C": categorical}
        context["factor"] = lambda values, levels=None: categorical(values, levels=levels)
        context["lag"] = lambda values: pd.Series(spatial_lag(self.graph, labels[visible], values))
        materializer = Materializer(frame, context=context | self.functions)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                for category in (DeprecationWarning, DataMismatchWarning):
                    warnings.simplefilter("ignore", category)
                dropped = set(np.flatnonzero(~kept))
                matrix = materializer.get_model_matrix(spec or self.terms, dropped, na_action="ignore", output="numpy")
            values, spec = np.array(matrix, dtype=float).reshape(kept.sum(), -1), matrix.model_spec
        except Exception as error:  # a formula is the user's own code
            cause, hint = first_line(error), r_habits.spelling_hint(self.text)
            raise CarpmError(
                f"Cannot evaluate the formula {self.text!r}: {cause}{'' if hint in cause else hint}"
            ) from None
        levelless = {
            name: ~pd.Series(materializer.factor_cache[name].values.__wrapped__).isin(levels).to_numpy()[kept]
            for name, (_, state) in spec.encoder_state.items()
            if (levels := state.get("categories")) is not None
        }
        factors = set(levelless)
        for name, rows in materializer.undecided.items():
            levelless[name] = rows[kept] | levelless.get(name, False)
        terms = {str(term): list(indices) for term, indices in spec.term_indices.items()}
        names = list(spec.column_names)
        encodings = [Encoding(spec, visible, list(range(len(names))))]
        return ModelMatrix(visible[kept], values, names, terms, levelless, materializer.all_nan, encodings, factors)

    def _terms_of_whole_table(
        self, data: pd.DataFrame, labels: pd.Index, matrix: ModelMatrix, wanted: Array
    ) -> list[Term]:
        """As in R, functions see every row. Those that a NaN spoils, such as `center`, see the wanted ones."""
        if all(factor.eval_method.value != "python" for term in self.terms for factor in term.factors):
            return []
        ordered = self._terms_of_row_order(data, labels, matrix)
        try:
            whole = self.matrix(data, labels, np.arange(len(data)), wanted)
        except CarpmError:
            return ordered
        if whole.names != matrix.names:
            return ordered
        return [t for t in self.terms if t in ordered or whole.all_nan.isdisjoint(f.expr for f in t.factors)]

    def _terms_of_row_order(self, data: pd.DataFrame, labels: pd.Index, matrix: ModelMatrix) -> list[Term]:
        """The terms whose values change when the rows are shuffled. A shift must not close the table's gaps."""
        order = np.random.default_rng(0).permutation(len(matrix.rows))
        shuffled = self.matrix(data, labels, matrix.rows[order], np.ones(len(data), dtype=bool))
        if shuffled.names != matrix.names:
            return list(self.terms)
        rounding = 1e-8 * np.nan_to_num(np.abs(matrix.values), posinf=0).max(axis=0)
        same = np.isclose(shuffled.values, matrix.values[order], rtol=0, atol=rounding, equal_nan=True).all(axis=0)
        return [term for term in self.terms if not same[matrix.terms[str(term)]].all()]

    def _across_gaps(
        self, matrix: ModelMatrix, terms: list[Term], data: pd.DataFrame, labels: pd.Index, wanted: Array
    ) -> ModelMatrix:
        """Evaluate the `terms` again, on the whole table."""
        if not terms:
            return matrix
        whole = self.matrix(data, labels, np.arange(len(data)), wanted)
        if whole.names != matrix.names:
            return whole
        columns = [j for term in terms for j in matrix.terms[str(term)]]
        matrix.values[:, columns] = whole.values[:, columns]
        matrix.encodings.append(whole.encodings[0]._replace(columns=columns))
        factors = {factor.expr for term in terms for factor in term.factors}
        matrix.levelless.update({name: rows for name, rows in whole.levelless.items() if name in factors})
        return matrix

    def _plain(self, column: pd.Series, labels: pd.Index, kept: Array) -> Any:
        """The column as floats, text or categories, whatever its storage."""
        if column.dtype == "category":
            return column.cat.set_categories(column[kept].cat.remove_unused_categories().cat.categories).array
        present = column.notna().to_numpy()
        values = column[present].to_numpy(dtype=None if column.dtype.kind in "iufb" else object)
        kind = pd.api.types.infer_dtype(values)
        if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
            plain = np.full(len(column), np.nan)
            plain[present] = values
            return plain
        name, texts = str(column.name), pd.Series(values).astype(str)
        is_plain_response = self.is_response and name in self.plain_columns
        if is_plain_response or not (self._is_factor(name) or re.search(rf"{re.escape(name)}`?\s*[=!]=", self.text)):
            as_factor = "" if self.is_response else f" If these are categories, write C({name})."
            if kind.startswith(("date", "time", "period")):
                raise CarpmError(f"The column {name} holds dates. Convert it to a number.{as_factor}")
            if holds_numbers(texts):
                raise CarpmError(refusal(f"The column {name}", texts, labels[present]) + as_factor)
            if is_plain_response:
                raise CarpmError(
                    f"A model takes one numeric response, and {name} holds text: area {labels[present][0]} has "
                    f"{texts.iloc[0][:30]!r}. For an outcome of yes or no, compare it: I({name} == ...)."
                )
        require_memory(16.0 * len(texts) * texts.nunique(), f"A term for each level of {name}", "Drop it.")
        plain = np.full(len(column), None)
        plain[present] = texts.to_numpy(dtype=object)
        return plain

    def _is_factor(self, name: str) -> bool:
        return re.search(rf"\b(C|factor)\(\s*`?{re.escape(name)}`?\s*[,)]", self.text) is not None


def index_hint(name: str, data: pd.DataFrame) -> str:
    return " It is in the table's index: call reset_index() first." if name in data.index.names else ""


def backticks_hint(formula: str, data: pd.DataFrame) -> str:
    bare = [c for c in map(str, data.columns) if not c.isidentifier() and c and c in str(formula).replace(f"`{c}`", "")]
    return f" Write that column as `{bare[0]}`, in backticks." if bare else ""


def _names(factor: Factor) -> set[str]:
    """The names that a factor reads. Formulaic's own list leaves out the arguments of `scale`, `bs` and the like."""
    if factor.eval_method.value != "python":
        return {factor.expr} if factor.eval_method.value == "lookup" else set()
    quoted = re.findall(r"""`([^`]*)`|\bQ\(["'](.+?)["']\)""", factor.expr)
    nodes = list(ast.walk(ast.parse(re.sub("`[^`]*`", "(0)", factor.expr), mode="eval")))
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return {node.id for node in nodes if isinstance(node, ast.Name)} - bound | {"".join(pair) for pair in quoted}


def callers_scope() -> dict[str, Any]:
    """The variables at the first place in the call stack that is the user's."""
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("carpm."):
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def _callers_functions() -> dict[str, Any]:
    """The user's functions and modules, but not their data: a misspelt column must not find a variable."""
    return {name: value for name, value in callers_scope().items() if callable(value) or isinstance(value, ModuleType)}
