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
_NUMBERED = re.compile(r"(node|vertex|host|id|site|peer)[ _-]?[12ab]|[uvij]", re.IGNORECASE)


def parse_edge_list(text: str, path: Path) -> "nx.Graph[Any]":
    # networkx ends its lines with a dict of attributes.
    rows = split_table(re.sub(r"[ \t]+(#|\{.*\}[ \t]*$).*", "", text, flags=re.MULTILINE), path)
    start, columns = _find_start(rows)
    if not (rows := rows[start:]):
        raise ValueError(f"{path} has a header, but no edges.")
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if columns is None and (width > 3 or (width == len(rows) > 2 and _is_binary(rows))):
        raise ValueError(
            f"{path}, line {rows[0].line}: with {width} columns, this may be an adjacency matrix. "
            "Give a row for each edge, and if it has more columns, a header with source and target."
        )
    graph: nx.Graph[Any] = nx.Graph()
    names = []
    for line, cells in rows:
        ends = [cells[i] for i in columns or (0, 1) if i < len(cells) and cells[i]]
        if len(ends) < 2 or len(cells) > (width if columns else 3):
            raise ValueError(
                f"{path}, line {line}: expected an edge's two nodes, but found {cells}."
            )
        graph.add_edge(*map(_label, ends))
        names += [(line, end) for end in ends]
    check_spellings(names, path)
    numbers = sum(isinstance(node, int) for node in graph)
    for line, cells in rows if numbers > 2 else ():
        # Among numbers, words that join nothing are a note or a second header, and no edge.
        if not any(map(is_number, cells)) and all(
            graph.degree(c) == 1 for c in cells if c in graph
        ):
            raise ValueError(f"{path}, line {line}: {cells} is no edge between numbered nodes.")
    return graph


def _find_start(rows: list[Row]) -> tuple[int, tuple[int, int] | None]:
    """The first row that is an edge, and the ends' columns if a header names them."""
    uses = Counter(cell for row in rows for cell in row.cells)
    for i, (_, cells) in enumerate(rows[:20]):
        firsts, seconds, numbered = (
            [j for j, cell in enumerate(cells) if pattern.fullmatch(cell)]
            for pattern in (_FIRST, _SECOND, _NUMBERED)
        )
        columns = (firsts[0], seconds[0]) if firsts and seconds else numbered[: 2 * (len(rows) > 1)]
        # Nodes of those names would come up again, or be cut off from the rest.
        if len(columns) == 2 and all(uses[cells[j]] == 1 for j in columns):
            return i + 1, (columns[0], columns[1])
    # Above numbered nodes, whatever has words that never come up again is a title or a header.
    for i, (_, cells) in enumerate(rows):
        if len(cells) > 1 and all(map(is_number, cells[:2])):
            words = [cell for row in rows[:i] for cell in row.cells if cell and not is_number(cell)]
            numbered_rest = all(all(map(is_number, row.cells[:2])) for row in rows[i:])
            lone = all(len(row.cells) > 1 or not is_number(row.cells[0]) for row in rows[:i])
            mixed = any(
                len(row.cells) == 2 and any(map(is_number, row.cells)) for row in rows[i - 1 : i]
            )
            return (i if numbered_rest and words and lone and not mixed else 0), None
    return 0, None


def _is_binary(rows: list[Row]) -> bool:
    return all(cell in ("0", "1") for row in rows for cell in row.cells)


def _label(cell: str) -> int | str:
    """A spreadsheet may write node 1 as 01 or as 1.0."""
    whole = re.fullmatch(r"([-+]?\d+)([.,]0*)?", cell)
    return int(whole[1]) if whole else cell
