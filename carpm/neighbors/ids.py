"""Check area ids, and match them across the spellings that software gives them."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing

CENSUS_PREFIX = r"[0-9]{3}[0-9A-Z]{4}US"  # the kind of area, as in 0500000US01001
_WHOLE_NUMBER = re.compile(rf"(?:{CENSUS_PREFIX})?0*([0-9]+)(?:\.0*)?")
_CODE_AND_NAME = re.compile(r"([0-9]{2,})\s.*[^\W\d_].*")


def as_index(ids: Iterable[Any]) -> pd.Index:
    """The ids as a flat index. A MultiIndex becomes tuples, under the tuple of its levels' names."""
    if isinstance(ids, str | set) or not isinstance(ids, Iterable):
        raise CarpmError("ids must be a sequence with one id for each area, in order.")
    if isinstance(ids, pd.MultiIndex):
        return ids.to_flat_index().rename(tuple(ids.names))
    sized = ids if isinstance(ids, pd.Index | pd.Series | np.ndarray | range) else list(ids)
    index = pd.Index(sized, tupleize_cols=False)
    return index.astype(index.categories.dtype) if index.dtype == "category" and not index.hasnans else index


def as_table_index(ids: pd.Index) -> pd.Index:
    """Undo `as_index`, so that a result joins to the user's table."""
    if ids.dtype != object or not len(ids) or not all(isinstance(i, tuple) and len(i) == len(ids[0]) for i in ids):
        return ids
    return pd.MultiIndex.from_tuples(ids.tolist(), names=ids.name if isinstance(ids.name, tuple) else None)


def level_order(levels: Sequence[Hashable], like: Sequence[Hashable]) -> list[int]:
    """Which of the `levels` meets each of `like`: those with a name in common meet by it, and the rest in order."""
    shared = [name for name in like if name is not None and like.count(name) == levels.count(name) == 1]
    rest = iter(k for k, name in enumerate(levels) if name not in shared)
    return [levels.index(name) if name in shared else next(rest) for name in like]


def with_levels_like(ids: pd.Index, other: pd.Index) -> pd.Index:
    """If both come from a MultiIndex, the ids with their parts in the other's order."""
    if not (isinstance(ids.name, tuple) and isinstance(other.name, tuple) and len(ids.name) == len(other.name)):
        return ids
    order = level_order(ids.name, other.name)
    if order == sorted(order) or not isinstance(levels := as_table_index(ids), pd.MultiIndex):
        return ids
    return as_index(levels.reorder_levels(order))


def as_coordinate(labels: Iterable[Hashable]) -> Array:
    """The ids in a type that the samplers and netCDF can hold: tuples, and ids of mixed types, become text."""
    ids = as_index(labels)
    if not needs_text(ids):
        return ids.infer_objects().to_numpy()
    texts = pd.Index([str(i) for i in ids], dtype=object)
    if texts.nunique() < ids.nunique():
        raise CarpmError(f"The ids {listing(texts[texts.duplicated()])} occur as text and as numbers. Rename one.")
    return texts.to_numpy()


def needs_text(ids: pd.Index) -> bool:
    return ids.dtype == object and pd.api.types.infer_dtype(ids) in ("mixed", "mixed-integer")


def first_number(ids: pd.Index) -> int | None:
    """0 or 1, if the ids only count up from there."""
    for first in (0, 1):
        numbers = pd.RangeIndex(first, first + len(ids))
        if id_keys(ids[:3]).equals(id_keys(numbers[:3])) and np.array_equal(locate(ids, numbers), numbers - first):
            return first
    return None


def could_be_row_numbers(ids: pd.Index) -> bool:
    """Integers this small match any others by accident."""
    return ids.dtype.kind in "iu" and ids.min() <= 2 * len(ids)


def canonical_ranks(ids: pd.Index) -> Array:
    """Each id's place in an order that depends neither on their own order nor on their spelling."""
    if ids.dtype.kind in "iu" and (ids >= 0).all():
        order = np.argsort(ids.to_numpy(), kind="stable")
    else:
        keys = id_keys(ids).to_numpy(dtype=str)
        order = np.lexsort([ids.map(str).to_numpy(dtype=str), keys, np.strings.str_len(keys)])
    return np.argsort(order)


def checked(ids: Iterable[Any]) -> pd.Index:
    """The ids, if each is present and different."""
    index = as_index(ids)
    if index.hasnans:
        raise CarpmError(f"The ids at positions {listing(np.flatnonzero(index.isna()))} are missing. Fill them.")
    if not index.is_unique:
        repeated = listing(index[index.duplicated()].unique())
        raise CarpmError(
            f"The ids {repeated} occur more than once. Give each area its own id, or merge its parts with gdf.dissolve."
        )
    return index.copy(deep=True)


def locate(wanted: pd.Index, known: pd.Index) -> Array:
    """The position in `known` of each wanted id, or -1.

    "01001", "0500000US01001", 1001 and 1001.0 are one id, provided that no two areas then share it. A code with a
    name after it, as in "01001 Autauga", meets the bare code.
    """
    wanted = with_levels_like(wanted, known)
    positions = known.get_indexer(wanted)
    unmatched = positions < 0
    if not unmatched.any():
        return positions
    known_keys, unmatched_keys = id_keys(known), id_keys(wanted[unmatched])
    shared = known_keys.duplicated(keep=False)
    ambiguous = unmatched_keys.isin(known_keys[shared])
    if ambiguous.any():
        candidates = known[known_keys.isin(unmatched_keys[ambiguous])]
        raise CarpmError(
            f"The ids {listing(wanted[unmatched][ambiguous])} could each mean several of the areas "
            f"{listing(candidates.map(repr))}. Keep the ids as text, with their zeros, on both sides."
        )
    positions[unmatched] = key_places(unmatched_keys, known_keys)
    return positions


def key_places(wanted: pd.Index, known: pd.Index) -> Array:
    """As `locate`, for `id_keys`. A key that several areas share has no place."""

    def places(ours: pd.Index, theirs: pd.Index) -> Array:
        is_own = ~theirs.duplicated(keep=False)
        return np.append(np.flatnonzero(is_own), -1)[theirs[is_own].get_indexer(ours)]

    def codes(keys: pd.Index) -> pd.Index:
        return id_keys(pd.Index([m[1] if (m := _CODE_AND_NAME.fullmatch(key)) else key for key in keys], dtype=object))

    found = places(wanted, known)
    if (lacking := found < 0).any():
        found[lacking] = np.maximum(places(codes(wanted[lacking]), known), places(wanted[lacking], codes(known)))
    return found


def id_keys(ids: pd.Index) -> pd.Index:
    """One spelling for each id."""
    texts = (str(label).strip() for label in ids.tolist())
    return pd.Index([match[1] if (match := _WHOLE_NUMBER.fullmatch(t)) else t for t in texts], dtype=object)
