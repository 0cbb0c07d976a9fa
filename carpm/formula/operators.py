"""Make a formula's operators treat truth values and NaN as R's do."""

import ast
import re
from itertools import product
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer

from carpm.base import Array, CarpmError
from carpm.formula.r_habits import BRACKET_COMPARISONS

_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow | ast.USub
_LOGICAL = ast.BitAnd | ast.BitOr | ast.BitXor | ast.Invert
_COMPARING = re.compile("lt|le|gt|ge|eq|ne|between|(less|greater)(_equal)?|(not_)?equal")  # in pandas and NumPy
MOST_TRIED = 6  # comparisons with NaN in one factor


class Materializer(PandasMaterializer):
    """In NumPy, True + True is True and NaN > 0 is False. Here the first is 2, and the second is unknown."""

    REGISTER_NAME = None  # other users of formulaic must not get this one
    REGISTER_INPUTS = ()
    INTERFACE_EXPLICIT_OVERRIDES = False
    context: dict[str, Any]

    def _init(self) -> None:
        self.undecided: dict[str, Array] = {}  # for each factor, the rows whose value hangs on an unknown
        self.all_nan: set[str] = set()  # factors in which some function gave nothing but NaN
        hooks = self._operand, self._comparison, self._result, _number, _truth, _mask
        self.context = {**self.context, **{f"_carpm{hook.__name__}": hook for hook in hooks}}
        self.context |= {_alias(name): column for name, column in self.data.items()}

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        aliased = re.sub("`([^`]*)`", lambda found: _alias(found[1]) if found[1] in self.data else found[0], expr)
        code = ast.unparse(_Hooks().visit(ast.parse(aliased, mode="eval")))
        self._factor = expr
        self._unknown: dict[int, Array] = {}  # for each comparison, the rows in which it met NaN
        self._assumed: dict[int, bool] = {}
        values, variables = super()._evaluate(code, metadata, spec)
        if unknown := dict(self._unknown):
            # As in R, False & unknown is False. So try each answer, and see which rows change.
            changed = np.full(self.nrows, len(unknown) > MOST_TRIED)
            for answers in product((False, True), repeat=len(unknown)) if len(unknown) <= MOST_TRIED else ():
                self._assumed = dict(zip(unknown, answers))
                changed |= _differing_rows(values, super()._evaluate(code, metadata, spec)[0])
            self.undecided[expr] = changed & np.any(list(unknown.values()), axis=0)
        return values, variables

    def _operand(self, values: Any, comparison: int) -> Any:
        if np.shape(values) == (self.nrows,) and (gaps := np.asarray(pd.isna(values))).any():
            self._unknown[comparison] = gaps | self._unknown.get(comparison, False)
        return values

    def _comparison(self, values: Any, comparison: int) -> Any:
        if comparison in self._assumed:
            values = values.copy()
            values[self._unknown[comparison]] = self._assumed[comparison]
        return values

    def _result(self, values: Any) -> Any:
        columns = values.values() if isinstance(values, dict) else [values]
        if any(isinstance(c, float | np.ndarray | pd.Series) and np.size(c) and np.all(pd.isna(c)) for c in columns):
            self.all_nan.add(self._factor)
        return values


class _Hooks(ast.NodeTransformer):
    """Passes operands and results through the materializer's hooks."""

    comparisons = 0

    def visit(self, node: ast.AST) -> ast.AST:
        has_own_scope = isinstance(node, ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp)
        return node if has_own_scope else super().visit(node)  # the hooks cannot be seen from there

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left, node.right = self._for_operator(node.op, node.left), self._for_operator(node.op, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        node.operand = self._for_operator(node.op, node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if _lacks_brackets(node):
            raise CarpmError(f"Python takes & and | before a comparison. {BRACKET_COMPARISONS}")
        self.generic_visit(node)
        self.comparisons += 1
        sides = (_hooked("_operand", side, self.comparisons) for side in (node.left, *node.comparators))
        node.left, *node.comparators = sides
        return _hooked("_comparison", node, self.comparisons)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Attribute) and node.func.attr == "add":
            node.args = [_hooked("_number", argument) for argument in node.args]
        if not isinstance(node.func, ast.Attribute) or not _COMPARING.fullmatch(node.func.attr):
            return _hooked("_result", node)
        self.comparisons += 1
        sides = (_hooked("_operand", side, self.comparisons) for side in (node.func.value, *node.args))
        node.func.value, *node.args = sides
        return _hooked("_comparison", node, self.comparisons)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        node.slice = _hooked("_mask", node.slice) if isinstance(node.slice, ast.Name) else node.slice
        return node

    def _for_operator(self, operator: ast.AST, operand: ast.expr) -> Any:
        is_count = isinstance(operand, ast.BinOp) and isinstance(operand.op, _ARITHMETIC)
        if isinstance(operator, _LOGICAL) and is_count and any(isinstance(n, ast.Compare) for n in ast.walk(operand)):
            operand = ast.Compare(operand, [ast.NotEq()], [ast.Constant(0)])
        visited: Any = self.visit(operand)
        if isinstance(operator, _LOGICAL):
            return _hooked("_truth", visited)
        return _hooked("_number", visited) if isinstance(operator, _ARITHMETIC) else visited


def _lacks_brackets(node: ast.Compare) -> bool:
    """As in a > 0 & (b > 1), which Python reads as a > (0 & (b > 1))."""

    def is_joined(side: ast.AST) -> TypeGuard[ast.BinOp]:
        return isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)

    def compares(side: ast.AST) -> bool:
        return any(isinstance(part, ast.Compare) for part in ast.walk(side))

    left, right = node.left, node.comparators[0]
    if is_joined(right) and not compares(right.left):
        return True
    # Only with calls and numbers alone, as in (x.astype(int) & 1) == 1, can it be meant.
    return is_joined(left) and not compares(left.right) and (compares(left.left) or not isinstance(left.left, ast.Call))


def _hooked(hook: str, operand: ast.expr, *numbers: int) -> ast.expr:
    if isinstance(operand, ast.Constant | ast.Starred):
        return operand
    return ast.Call(ast.Name(f"_carpm{hook}"), [operand, *map(ast.Constant, numbers)], [])


def _alias(column: str) -> str:
    """Formulaic gives `age <5` and `age >5` one alias, and so one mean in `center`."""
    return f"_carpm_{column.encode().hex()}"


def _number(values: Any) -> Any:
    return values.astype(float) if getattr(getattr(values, "dtype", None), "kind", None) == "b" else values


def _truth(values: Any) -> Any:
    """A column of truth values arrives as floats, which have no & or ~."""
    return _mask(values) if getattr(getattr(values, "dtype", None), "kind", None) == "f" else values


def _mask(values: Any) -> Any:
    """A column of truth values arrives as floats, which pandas would take for labels."""
    return values == 1 if isinstance(values, pd.Series) and values.dropna().isin([0, 1]).all() else values


def _differing_rows(*values: Any) -> Array:
    first, second = (pd.DataFrame(getattr(side, "__wrapped__", side)).astype(object) for side in values)
    return (first.ne(second) & ~(first.isna() & second.isna())).any(axis=1).to_numpy()
