"""Edge lists: a row for each edge, perhaps under a title and a header."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import networkx as nx

from torchdec._text import Row, check_spellings, is_number, split_table

_SUFFIX = r"([ _-]?(node|id|name|host))*"
_FIRST = re.compile(rf"(source|src|from|origin|start|tail){_SUFFIX}", re.IGNORECASE)
_SECOND = re.compile(rf"(target|dst|dest|destination|to|end|head){_SUFFIX}", re.IGNORECASE)
# These may also be the names of nodes.
_NUMBERED = re.compile(r"(node|vertex|host|id|site|peer|v)[ _-]?[12ab]|[uvij]", re.IGNORECASE)
# networkx ends its lines with a dict of attributes, and people with a comment.
_TRAILER = re.compile(r"[ \t]+(#[ \t].*|\{.*\}[ \t]*)$", re.MULTILINE)
_ATTRIBUTE = re.compile(r"""[{,] ?['"](\w+)['"]: ([^,}]+)""")


def parse_edge_list(text: str, path: Path) -> "nx.Graph[Any]":
    """An edge's attributes are its cells by their headings; or else a third cell, its `weight`."""
    table = split_table(_TRAILER.sub("", text), path)
    count, table = _declared_nodes(table)
    rows, columns = _edge_rows(table)
    if not rows:
        raise ValueError(f"{path} has a header, but no edges.")
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if columns is None and (width > 3 or _is_symmetric(rows)):
        raise ValueError(
            f"{path}, line {rows[0].line}: with {width} columns, this may be an adjacency matrix. "
            "Give a row for each edge, and if it has more columns, a header with source and target."
        )
    graph: nx.Graph[Any] = nx.MultiGraph()
    names, lines = [], text.split("\n")
    headings = table[-len(rows) - 1].cells if len(table) > len(rows) else []
    for line, cells in rows:
        ends = [cells[i] for i in columns or (0, 1) if i < len(cells) and cells[i]]
        weighted = len(cells) < 4 and all(is_number(cell) for cell in cells[2:] if cell)
        fitting = len(cells) <= width if columns else weighted
        if len(ends) < 2 or not fitting or not all(map(_is_name, ends)):
            raise ValueError(
                f"{path}, line {line}: expected an edge's two nodes and perhaps its weight, but "
                f"found {cells}."
            )
        attributes = {"weight": cells[2]} if len(cells) == 3 and columns in (None, (0, 1)) else {}
        attributes |= dict(zip([""] * (width - len(headings)) + headings, cells, strict=False))
        attributes |= dict(_ATTRIBUTE.findall(lines[line - 1]))
        numbers = {name: _number(cell) for name, cell in attributes.items() if cell}
        graph.add_edges_from([(_label(ends[0]), _label(ends[1]), numbers)])
        names += [(line, end) for end in ends]
    check_spellings(names, path)
    if count not in (None, len(graph)):
        raise ValueError(
            f"{path}: its first line gives {count} as the number of nodes, but its edges join "
            f"{len(graph)}."
        )
    for line, cells in rows if sum(isinstance(node, int) for node in graph) > 2 else ():
        # Among numbers, words that join nothing are a note or a second header, and no edge.
        if not any(map(is_number, cells)) and all(len(graph[c]) == 1 for c in cells if c in graph):
            raise ValueError(f"{path}, line {line}: {cells} is no edge between numbered nodes.")
    return graph


def _declared_nodes(rows: list[Row]) -> tuple[int | None, list[Row]]:
    """decentralizepy begins with the number of nodes."""
    if len(rows) > 1 and rows[0].cells[0].isdecimal() and not any(rows[0].cells[1:]):
        return int(rows[0].cells[0]), rows[1:]
    return None, rows


def _edge_rows(rows: list[Row]) -> tuple[list[Row], tuple[int, int] | None]:
    """The rows under any title and header, and the ends' columns if a header shows them."""
    uses = Counter(cell for row in rows for cell in row.cells)
    for i, (_, cells) in enumerate(rows[:20]):
        firsts, seconds, numbered = (
            [j for j, cell in enumerate(cells) if pattern.fullmatch(cell)]
            for pattern in (_FIRST, _SECOND, _NUMBERED)
        )
        columns = [firsts[0], seconds[0]] if firsts and seconds else numbered[: 2 * (len(rows) > 1)]
        # Nodes of those names would come up again, or be cut off from the rest.
        named = len(columns) == 2 and all(uses[cells[j]] == 1 for j in columns)
        below = rows[i + 1 :]
        if named:
            shift = _is_numbered(below) and len(below[0].cells) == len(cells) + 1
            return below, (columns[0] + shift, columns[1] + shift)
        if len(cells) > 2 and not cells[0] and all(cells[1:]) and _is_numbered(below):
            return below, (1, 2)
    return rows[_count_headings(rows) :], None


def _count_headings(rows: list[Row]) -> int:
    """Lone words are a title. Above numbered nodes, so is any row whose ends are both words."""
    count = 0
    while count < len(rows) - 1 and not any(rows[count].cells[1:]):
        if is_number(rows[count].cells[0]):
            return count
        count += 1
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells[:2]))), count)
    numbered = all(all(map(is_number, row.cells[:2])) for row in rows[first:])
    return max(first, count) if numbered else count


def _is_numbered(rows: list[Row]) -> bool:
    """Whether the first column tells the rows apart by number, as pandas and R write it."""
    numbers = {row.cells[0] for row in rows}
    return 0 < len(numbers) == len(rows) and all(map(str.isdecimal, numbers))


def _is_symmetric(rows: list[Row]) -> bool:
    table = [tuple(row.cells) for row in rows]
    square = len(table) > 2 and all(len(cells) == len(table) for cells in table)
    return square and table == list(zip(*table, strict=True))


def _is_name(cell: str) -> bool:
    """Arrows and halves of tuples are not."""
    return any(map(str.isalnum, cell)) and cell.count("(") == cell.count(")")


def _label(cell: str) -> int | str:
    """Node 1 may be written as 01, 1.0 or 1e+00."""
    if re.fullmatch(r"[-+]?\d+", cell):
        return int(cell)
    number = _number(cell)
    return int(number) if isinstance(number, float) and number.is_integer() else cell


def _number(cell: str) -> float | str:
    return float(cell.replace(",", ".")) if is_number(cell) else cell
