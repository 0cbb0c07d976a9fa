"""Draws that are worked out only when someone reads them, as xarray does with a file's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from carpm.base import Array, showing


class Once:
    """Call a function the first time, and then let go of it and of all that it holds. A pickle holds the result."""

    def __init__(self, source: Callable[[], Array] | Array) -> None:
        self.source = source

    def __call__(self) -> Array:
        if callable(self.source):
            with showing(False):
                self.source = self.source()
        return self.source

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, (self(),)

    def __deepcopy__(self, memo: Any) -> "Once":
        return self


class _Columns(BackendArray):
    def __init__(self, values: Once, columns: Array, chains: int, draws: int) -> None:
        self.values, self.columns = values, columns
        self.shape, self.dtype = (chains, draws, *columns.shape), np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        by_draw = self.values().reshape(*self.shape[:2], -1)[key[:2]]
        return np.take(by_draw, self.columns[key[2:]], axis=-1)


def deferred(layout: xr.Dataset, function: Callable[[], Array], like: xr.Dataset) -> xr.Dataset:
    """The function gives a row for each draw of `like`. The one draw of `layout` says which column goes where."""
    columns = partial(_Columns, Once(function), chains=like.sizes["chain"], draws=like.sizes["draw"])
    variables = {
        name: xr.Variable(own.dims, indexing.MemoryCachedArray(indexing.LazilyIndexedArray(columns(own.values[0, 0]))))
        for name, own in layout.items()
    }
    return xr.Dataset(variables, {**layout.coords, "chain": like["chain"].values, "draw": like["draw"].values})
