"""Tell which row of an edge list is its header, and which columns hold the two ids and the weight."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from carpm.base import Array, CarpmError, listing
from carpm.neighbors.ids import locate

_END = r"from|to|source|target|src|dst|origin|dest\w*|focal|neighbou?rs?|nbr|nid|i|j"
_ID_NAME = re.compile(rf"({_END}|node|area|id)([_. ].+|[12ab]|id)?|.+[_. ]({_END}|[12])", re.I)
_END_NAME = re.compile(rf"({_END})([_. ].+|[12ab]|id)?", re.I)
_WEIGHT_NAME = re.compile(r"w(eights?|t|ij)?|value", re.I)
_LENGTH_NAME = re.compile(r"(shared|border|boundary|shape)?[_ ]?(len|leng|length)([_ ]k?m)?|shared\w*|border\w*", re.I)
_MEASURE_NAME = re.compile(rf"{_WEIGHT_NAME.pattern}|{_LENGTH_NAME.pattern}|(near_)?dist\w*|node_count|near_rank", re.I)
MOST_COLUMNS = 40


class Pair(NamedTuple):
    """Two columns that may hold the ids. Pairs compare by how likely that is."""

    meets_table: bool
    is_named: bool
    is_mutual: bool  # most links are listed both ways
    shared: int  # ids of the table that both columns have, or with no table ids that they have in common
    likeness_to_codes: int  # 2 for digits alone, and 0 for names without any
    columns: tuple[int, int]


def names_ids(cells: list[str]) -> bool:
    return sum(_ID_NAME.fullmatch(cell) is not None for cell in cells) >= 2


def is_header(first: list[str], below: pd.DataFrame, known: pd.Index | None) -> bool:
    """Whether a first row names the columns: its cells do not occur again, and are unlike those under them."""
    if below.empty:
        return names_ids(first)
    if first[:3] == ["", "0", "1"]:  # as pandas writes
        return True
    if first == ["0", "1"] and not below.isin(["0"]).to_numpy().any():
        is_known = known is not None and locate(pd.Index(["0"]), known)[0] >= 0
        if not is_known and (known is not None or not below.isin(["1"]).to_numpy().any()):
            return True
    if any(cell and not cell.isdigit() and below.isin([cell]).to_numpy().any() for cell in first[:2]):
        return False
    if known is not None and (locate(pd.Index(first), known) >= 0).sum() >= 2:
        return False
    sample = [[cell for cell in below[j].iloc[:1000] if cell] for j in below.columns]
    shapes = [{_shape(cell) for cell in cells} for cells in sample]
    is_unlike = [
        bool(own) and all("9" in shape for shape in own) and _shape(cell) not in own and not _is_number(cell)
        for cell, own in zip(first, shapes)
    ]
    is_off_table = known is not None and (locate(pd.Index(sample[0]), known) >= 0).any() and not _is_number(first[0])
    if len(first) == 2 and len(ends := set(below[0])) > 3 and ends == set(below[1]) and ends.isdisjoint(first):
        return True  # every other link runs both ways
    is_named = names_ids(first) or any(len(cell) > 3 and _END_NAME.fullmatch(cell) for cell in first)
    return is_named or sum(is_unlike) >= 2 or is_off_table or (len(first) > 2 and is_unlike[-1])


def id_columns(table: pd.DataFrame, names: list[str] | None, known: pd.Index | None) -> tuple[int, int]:
    """The columns of the origins and of the targets."""
    if table.shape[1] == 2:
        return 0, 1
    if table.shape[1] == 3 and names in (None, ["", "0", "1"]) and _is_numbered_list(table):
        return 1, 2
    if table.shape[1] > MOST_COLUMNS:
        raise CarpmError(f"it has {table.shape[1]:,} columns, too many for an edge list, and is not a square matrix.")
    candidates = [j for j in table if (table[j] != "").any() and not (names and _MEASURE_NAME.fullmatch(names[j]))]
    uncounted = [j for j in candidates if not _numbers_rows(table[j]) or (names and _END_NAME.fullmatch(names[j]))]
    if names and len(uncounted) >= 2:
        candidates = uncounted
    codes, ids = pd.factorize(table[candidates].to_numpy().T.ravel())
    columns = dict(zip(candidates, codes.reshape(len(candidates), len(table))))
    places = None if known is None else locate(pd.Index(ids), known)
    pairs = [_pair(columns, (i, j), ids, places, names) for i, j in combinations(candidates, 2)]
    pairs = sorted((pair for pair in pairs if pair.is_named or pair.shared), key=lambda pair: pair[:-1], reverse=True)
    rivals = [pair for pair in pairs[1:] if _is_rival(pair, pairs[0], columns)]
    if not pairs or rivals:
        raise CarpmError(
            f"it is unclear which two of its columns ({listing(names or table.iloc[0].tolist())}) hold the ids of "
            "neighbours. Name them 'from' and 'to', or drop the others."
        )
    return pairs[0].columns


def weight_column(table: pd.DataFrame, names: list[str] | None, others: list[int], is_asked: bool) -> int | None:
    """A shared length, or a column of unknown meaning, is a weight only if weights are asked for."""
    if names is None:
        named = others if table.shape[1] == 3 and others == [2] else []
    else:
        named = [j for j in others if _WEIGHT_NAME.fullmatch(names[j])]
    if named or not is_asked:
        return named[0] if named else None
    numeric = [j for j in others if all(map(_is_number, table[j].iloc[:20]))]
    lengths = [j for j in numeric if names and _LENGTH_NAME.fullmatch(names[j])] or numeric
    if len(lengths) > 1:
        raise CarpmError("weights were asked for, and several columns could hold them. Name one 'weight'.")
    return lengths[0] if lengths else None


def other_columns(table: pd.DataFrame, pair: tuple[int, int]) -> list[int]:
    """Those that are not ids, other names for them, or row numbers."""
    ends = [pd.factorize(table[j])[0] for j in pair]

    def repeats_an_end(j: int) -> bool:
        return not _is_number(table[j].iloc[0]) and any(np.array_equal(pd.factorize(table[j])[0], e) for e in ends)

    rest = [j for j in table.columns if j not in pair and (table[j] != "").any()]
    return [j for j in rest if not (j < pair[0] and _numbers_rows(table[j])) and not repeats_an_end(j)]


def _pair(
    columns: dict[int, Array], pair: tuple[int, int], ids: Array, places: Array | None, names: list[str] | None
) -> Pair:
    origins, targets = (columns[j].astype("int64") for j in pair)
    apart = origins != targets
    links = np.unique((origins * len(ids) + targets)[apart])
    is_mutual = (
        len(links) > apart.sum() / 3 and np.isin(links % len(ids) * len(ids) + links // len(ids), links).mean() > 0.5
    )
    ends = [pd.unique(end) for end in (origins, targets)]
    matched = 0 if places is None else min(int((places[end] >= 0).sum()) for end in ends)
    if names is None:  # two ids and a weight
        is_named = pair == (0, 1) and len(columns) <= 3
    else:
        # Such as a neighbour's name and its code.
        is_one_end = 1 < len(ends[0]) == len(ends[1]) == len(links) < len(origins) and not is_mutual
        is_named = all(_ID_NAME.fullmatch(names[j]) for j in pair) and not is_one_end
    shared = matched or len(np.intersect1d(*ends))
    shape = _shape(ids[origins[0]])
    return Pair(matched > 0, is_named, bool(is_mutual), shared, ("9" in shape) + (shape == "9"), pair)


def _is_numbered_list(table: pd.DataFrame) -> bool:
    """Whether a row's number or name comes before two ids. Ids recur, and vary far more than whole weights do."""
    origins, targets, links = set(table[1]), set(table[2]), set(zip(table[1], table[2]))
    is_mutual = len(links) > 2 and links == {(j, i) for i, j in links}
    are_ends = len(origins & targets) > max(len(origins), len(targets)) / 2 and len(table) > len(origins | targets) > 3
    return len(links) == len(table) and ((is_mutual and table[0].is_unique) or (are_ends and _numbers_rows(table[0])))


def _is_rival(pair: Pair, best: Pair, columns: dict[int, Array]) -> bool:
    """Whether it is about as likely, and is not the same graph under other names."""
    if pair[:3] != best[:3] or 2 * pair.shared <= best.shared or pair.likeness_to_codes < best.likeness_to_codes:
        return False
    ours, theirs = (pd.factorize(np.concatenate([columns[j] for j in p.columns]))[0] for p in (pair, best))
    return not np.array_equal(ours, theirs) or (pair.meets_table and pair.shared == best.shared)


def _numbers_rows(column: pd.Series) -> bool:
    """Whether its numbers only rise, as those of rows do even after some were filtered out."""
    return column.str.isdecimal().all() and bool((np.diff(column.to_numpy(dtype=float)) > 0).all())


def _shape(cell: str) -> str:
    return re.sub("[0-9]+", "9", re.sub(r"[^\W\d]", "a", cell))


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[0-9.,]+([eE][-+]?[0-9]+)?", cell) is not None
