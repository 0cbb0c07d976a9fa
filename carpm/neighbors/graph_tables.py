"""Read a graph from a table: an edge list, or a square matrix."""

import re

import numpy as np
import pandas as pd
import scipy.sparse as sp

from carpm.base import Array, CarpmError, check_graph_size, from_text, listing, split_text, warn
from carpm.neighbors import edge_columns
from carpm.neighbors.graph_file import TRUNCATED, GraphFile, number_in, once_each, unfinished
from carpm.neighbors.ids import checked, first_number, id_keys, locate

Rows = list[tuple[int, list[str]]]  # numbered lines, split


def split(lines: list[str], start: int) -> Rows:
    """With no empty fields at their ends."""
    records = split_text("\n".join(lines[start:]))[0]
    rows = [(start + number, [from_text(cell.strip()) for cell in row]) for number, row in records]
    for _, row in rows:
        while row and not row[-1]:
            row.pop()
    return [(number, row) for number, row in rows if row]


def read(rows: Rows, weights: bool | None, known: pd.Index | None) -> GraphFile:
    if not rows:
        raise CarpmError("the edge list has no links.")
    return square_matrix(rows) or _edge_list(rows, weights, known)


def square_matrix(rows: Rows) -> GraphFile | None:
    """With or without a header, and names for its rows. None if the table is no matrix."""
    if edge_columns.names_ids(rows[0][1]) and len(rows[0][1]) < 12:
        return None
    width = len(rows[1][1]) if len(rows) > 1 else 0
    for has_header, has_names in ((False, False), (True, True), (True, False), (False, True)):
        n, body = width - has_names, [cells for _, cells in rows[has_header:]]
        if 1 < n == len(body) <= len(rows[0][1]) and all(len(cells) == width for cells in body):
            names = pd.Index([cells[0] for cells in body] if has_names else [])
            header = pd.Index(rows[0][1][-n:] if has_header else [], dtype=object)
            if found := _matrix([cells[has_names:] for cells in body], names, header):
                return found
    sample = [cells[1:] for _, cells in rows[1:20]]
    if width > 4 and np.mean([cell in ("0", "0.0") for cells in sample for cell in cells]) > 0.5:
        raise CarpmError(
            f"it looks like a matrix of weights, but its {len(rows):,} lines of up to {width:,} fields are not a "
            f"square of numbers with zeros on its diagonal. Keep at most one column of names. {TRUNCATED}"
        )
    return None


def _matrix(body: list[list[str]], names: pd.Index, header: pd.Index) -> GraphFile | None:
    n, words = len(body), {"TRUE": "1", "FALSE": "0", "True": "1", "False": "0"}
    try:
        values = np.array([[float(words.get(cell, cell).replace(",", ".")) for cell in cells] for cells in body])
    except ValueError:
        return None
    ids, order = _matrix_ids(names, _column_ids(header, names))
    values = values[:, order]
    diagonal = values.diagonal().copy()
    np.fill_diagonal(values, 0)
    if diagonal.any():
        if n < 4 or (diagonal != 1).any() or values.max() > 1:
            return None
        warn("The matrix has ones on its diagonal. An area is not its own neighbour, so they were dropped.")
    if n > 3 and np.count_nonzero(values) == n * (n - 1):
        warn("In this matrix every area neighbours every other. If it holds distances, turn them into weights first.")
    check_graph_size(n, int(np.count_nonzero(values)))
    first = 1 if ids.empty else first_number(ids)
    return GraphFile(sp.csr_array(values), checked(ids) if first is None else None, numbered_from=first)


def _column_ids(header: pd.Index, names: pd.Index) -> pd.Index:
    """There are none in R's V1, V2 or Stata's v1, v2. R puts an X before an id that begins with a digit."""
    numbers = header.str.replace("(?i)^(v|w|var|col)_?", "", regex=True)
    if not numbers.equals(header) and first_number(numbers) is not None:
        return header[:0]
    return header.str.slice(1) if header.str.match("X[0-9]").all() and not header.isin(names).any() else header


def _matrix_ids(rows: pd.Index, columns: pd.Index) -> tuple[pd.Index, Array | slice]:
    """The areas' ids, and the column of each row's area."""
    if rows.empty or columns.empty or not (rows.is_unique and columns.is_unique):
        return columns if rows.empty else rows, slice(None)
    dotted = [ids.str.replace(r"\W", ".", regex=True) for ids in (rows, columns)]  # as R writes a column's spaces
    order = locate(*dotted) if all(ids.is_unique for ids in dotted) else locate(rows, columns)
    if (order >= 0).all():
        return rows, order
    if first_number(rows) is not None and first_number(columns) is None:
        return columns, slice(None)
    if (order >= 0).any() and first_number(columns) is None:
        raise CarpmError(f"the matrix has no column for the rows {listing(rows[order < 0])}. Give both the same ids.")
    return rows, slice(None)


def _edge_list(rows: Rows, weights: bool | None, known: pd.Index | None) -> GraphFile:
    table, names = _table(rows, known)
    pair = edge_columns.id_columns(table, names, known)
    others = edge_columns.other_columns(table, pair)
    valued = edge_columns.weight_column(table, names, others, is_asked=weights is True)
    table[pair[1]] = _targets(table[pair[0]], table[pair[1]])
    table = table.explode(pair[1])
    origins, targets, ids = _ends(table, pair)
    if known is not None and ((is_known := locate(ids, known) >= 0)[origins].any() and not is_known[targets].any()):
        raise CarpmError(f"its neighbours ({listing(ids[pd.unique(targets)], 3)}) are not among the ids. Mend them.")
    apart = origins != targets
    values = np.ones(len(table))
    if valued is not None:
        cells = table[valued][apart]
        values[apart] = [number_in(cell, line) for line, cell in zip(cells.index, cells.tolist())]
    values = values if weights is not False else (values != 0).astype(float)
    matrix = once_each(origins[apart], targets[apart], values[apart], ids)
    is_libpysals = names is not None and [names[j] for j in pair] == ["focal", "neighbor"]
    lacking = unfinished(origins, targets, ids, count_last=not is_libpysals)
    if not is_libpysals and not matrix.multiply(matrix.T).count_nonzero():  # so it lists each pair once
        matrix = matrix + matrix.T
    if valued is None and others and weights is None:
        ignored = listing([(names and names[j]) or j + 1 for j in others])
        if len(ids) > 3 and matrix.nnz == len(ids) * (len(ids) - 1):
            raise CarpmError(
                f"it lists every pair of areas, so the links must be in the columns {ignored}. Name the one that "
                "holds weights 'weight', or keep only the rows of neighbours."
            )
        warn(f"The edge list's columns {ignored} were ignored. If one holds weights, read it with weights=True.")
    elif valued is not None and weights and names:
        warn(f"The weights are from the edge list's column {names[valued]}. A pair with a zero there is no link.")
    return GraphFile(matrix, ids, None, unfinished=lacking)


def _table(rows: Rows, known: pd.Index | None) -> tuple[pd.DataFrame, list[str] | None]:
    """The cells by line, and the header if there is one."""
    top = next((i for i, (_, row) in enumerate(rows[:20]) if edge_columns.names_ids(row)), 0)  # below any title
    top = top if all(len(row) < len(rows[top][1]) or not any(map(str.isdigit, row)) for _, row in rows[:top]) else 0
    line, first = rows[top]
    while len(rows) > top + 1 and re.match(r"(?i)(sources?|notes?) ?:", rows[-1][1][0]):
        rows = rows[:-1]
    body = rows[top + 1 :]
    width = max((len(row) for _, row in body), default=0)
    table = pd.DataFrame([row + [None] * (width - len(row)) for _, row in body], [i for i, _ in body], dtype=object)
    is_titles = edge_columns.names_ids(first) or not any(map(str.isdigit, first))
    if is_titles and width == len(first) + 1 and table[0].is_unique and table.notna().all(axis=None):
        first = ["", *first]  # R's write.table names no column of rows
    if table.shape[1] > len(first) > 1:
        raise CarpmError(f"line {table[len(first)].first_valid_index()} has more than {len(first)} fields. Mend it.")
    table = table.reindex(columns=range(len(first))).astype(object).fillna("")
    if len(first) > 1 and edge_columns.is_header(first, table, known):
        if table.empty:
            raise CarpmError("the edge list has no links.")
        return table, first
    if top or len(first) not in (2, 3, 4):
        raise CarpmError(f"line {line} begins no graph file that carpm reads. Check the path.")
    return pd.concat([pd.DataFrame([first], [line], dtype=object), table]), None


def _targets(origins: pd.Series, targets: pd.Series) -> pd.Series:
    """QGIS lists all of an area's neighbours in one cell. pandas may spell an id 1001 here and 1001.0 there."""
    areas, cells = set(origins), set(targets)
    strangers, unmet = (pd.Index(sorted(ids), dtype=object) for ids in (cells - areas - {""}, areas - cells))
    parts = {cell: re.split(r"\s*[,;|]\s*|\s+", cell) for cell in strangers}
    if any(len(ids) > 1 for ids in parts.values()) and {i for ids in parts.values() for i in ids} <= areas:
        return targets.map(lambda cell: parts.get(cell, cell))
    spellings = dict(zip(id_keys(unmet), unmet))
    respelt = {cell: spellings[key] for cell, key in zip(strangers, id_keys(strangers)) if key in spellings}
    return targets.map(lambda cell: respelt.get(cell, cell.removesuffix(".0"))) if len(respelt) > 1 else targets


def _ends(table: pd.DataFrame, pair: tuple[int, int]) -> tuple[Array, Array, pd.Index]:
    """An id with no neighbour beside it is an island. The Census Bureau writes an origin only on its first line."""
    origins, targets = (table[j].mask(table[j] == "") for j in pair)
    is_alone, is_continued = targets.isna() | (targets == "NA") & ("NA" not in set(origins)), origins.isna()
    codes, ids = pd.factorize(pd.concat([origins.ffill(), targets.mask(is_alone, origins)]).to_numpy())
    first, second = codes.reshape(2, -1)
    has_links = np.isin(first, np.concatenate([first[first != second], second[first != second]]))
    links = set(zip(first.tolist(), second.tolist())) if is_continued.any() else set()
    is_bad = (is_alone & has_links) | (first < 0) | (second < 0)
    if is_bad.any() or (links != {(j, i) for i, j in links} and np.mean([(j, i) in links for i, j in links]) < 0.9):
        line = (is_bad if is_bad.any() else is_continued).idxmax()
        raise CarpmError(f"line {line} should have two ids. " + (TRUNCATED if line == table.index[-1] else "Mend it."))
    return first, second, pd.Index(ids.tolist())
