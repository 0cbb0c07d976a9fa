"""Write down a call, so that a report can say how to repeat it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist

from carpm.base import recorded_warnings
from carpm.models.recipe import Call
from carpm.models.user_priors import is_random

P = ParamSpec("P")
LONGEST_LIST = 12


def remembering_call(template: Callable[P, pm.Model]) -> Callable[P, pm.Model]:
    signature = inspect.signature(template)

    @wraps(template)
    def build(*args: P.args, **kwargs: P.kwargs) -> pm.Model:
        with recorded_warnings() as messages:
            model = template(*args, **kwargs)
        options = signature.bind(*args, **kwargs).arguments
        formula = str(options.pop("formula"))
        inputs = [name for name in ("data", "W") if options.pop(name, None) is not None]
        options = {name: v for name, v in options.items() if v is not signature.parameters[name].default}
        text = call_text(f"carpm.models.{template.__name__}", [repr(formula), *inputs], options)
        model.recipe.call = Call(formula, text, messages)
        return model

    return build


def call_text(function: str, positional: Sequence[str], keywords: Mapping[str, Any]) -> str:
    return f"{function}({', '.join([*positional, *(f'{name}={_text(v)}' for name, v in keywords.items())])})"


def _text(value: Any) -> str:
    """Data are named by their type alone."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str | int | float | None):
        return repr(value)
    if isinstance(value, Mapping) and len(value) <= LONGEST_LIST:
        return "{" + ", ".join(f"{key!r}: {_text(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list | tuple) and len(value) <= LONGEST_LIST:
        inner = ", ".join(map(_text, value))
        return f"[{inner}]" if isinstance(value, list) else f"({inner})"
    return f"<{str_for_dist(value) if is_random(value) else type(value).__name__}>"
