"""Make a formula's operators treat truth values and NaN as R's do."""

import ast
import re
from typing import Any

import numpy as np
from formulaic.materializers import PandasMaterializer

from carpm.base import Array

_ARITHMETIC = ast.Add | ast.Sub | ast.Mult | ast.Div | ast.Pow | ast.USub


class Materializer(PandasMaterializer):
    """In NumPy, True + True is True and NaN > 0 is False. Here the first is 2, and the second is noted as missing."""

    REGISTER_NAME = None  # other users of formulaic must not get this one
    REGISTER_INPUTS = ()
    INTERFACE_EXPLICIT_OVERRIDES = False
    context: dict[str, Any]

    def _init(self) -> None:
        self.compared_nan: dict[str, Array] = {}  # for each factor, the rows in which it did
        self.context = {**self.context, "_carpm_number": _number, "_carpm_compared": self._compared}

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> Any:
        self._factor, quoted = expr, re.findall("`[^`]*`", expr)
        for i, name in enumerate(quoted):
            expr = expr.replace(name, f"_carpm_{i}_")
        code = ast.unparse(_Operands().visit(ast.parse(expr, mode="eval")))
        return super()._evaluate(re.sub(r"_carpm_([0-9]+)_", lambda found: quoted[int(found[1])], code), metadata, spec)

    def _compared(self, values: Any) -> Any:
        if np.shape(values) == (self.nrows,) and getattr(values, "dtype", None) == np.float64:
            self.compared_nan[self._factor] = np.isnan(np.asarray(values)) | self.compared_nan.get(self._factor, False)
        return values


class _Operands(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.left, node.right = _through("_carpm_number", node.left), _through("_carpm_number", node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.operand = _through("_carpm_number", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        node.left, *node.comparators = (_through("_carpm_compared", side) for side in (node.left, *node.comparators))
        return node


def _through(function: str, operand: ast.expr) -> ast.expr:
    return operand if isinstance(operand, ast.Constant) else ast.Call(ast.Name(function), [operand], [])


def _number(values: Any) -> Any:
    return values.astype(float) if getattr(getattr(values, "dtype", None), "kind", None) == "b" else values
