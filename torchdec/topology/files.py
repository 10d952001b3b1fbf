"""Networks from files: GraphML, GML, node-link JSON and edge lists, told apart by their content."""

import json
import re
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import networkx as nx

from torchdec import _text
from torchdec.topology.edge_list import parse_edge_list

MAX_BYTES = 16 << 20
_PARSE_ERRORS = nx.NetworkXError, ParseError, ValueError, TypeError, AttributeError, RecursionError


def read_graph(path: Path, attribute: str | None = None) -> "nx.Graph[Any]":
    """If `attribute` names the weights, an edge that is listed twice must have one weight."""
    graph = _read_all_edges(path)
    simple: nx.Graph[Any] = nx.Graph(graph)
    for a, b, data in graph.edges(data=True):
        if attribute and (weight := data.get(attribute)) != (other := simple[a][b].get(attribute)):
            raise ValueError(
                f"{path} has the edge {a, b} with the weights {weight} and {other}. Keep one."
            )
    return simple


def _read_all_edges(path: Path) -> "nx.Graph[Any]":
    text = _text.decode(_text.read_bytes(path, MAX_BYTES), path)
    body = "\n".join("" if _text.is_comment(line) else line for line in text.split("\n"))
    if body.lstrip().startswith("<"):
        kind, parse = "GraphML", _parse_graphml
    elif re.search(r"^\s*graph\s*\[", body, re.MULTILINE):
        kind, parse = "GML", _parse_gml
    elif body.lstrip().startswith(("{", "[")):
        kind, parse = "node-link JSON", _parse_json
    else:
        return parse_edge_list(text, path)
    try:
        graph = parse(body)
    except _PARSE_ERRORS as error:
        raise ValueError(f"{path} is not valid {kind}: {error}") from None
    except LookupError as error:
        raise ValueError(f"{path} is not valid {kind}: it lacks {error}.") from None
    if graph.is_directed() and not all(graph.has_edge(b, a) for a, b in graph.edges()):
        warnings.warn(
            f"{path} has edges in one direction only. Neighbours exchange in both.", stacklevel=2
        )
    return graph


def _parse_graphml(text: str) -> "nx.Graph[Any]":
    # Blanks before the declaration would be an error, and its encoding has been dealt with.
    return nx.parse_graphml(re.sub(r"<\?xml.*?\?>", "", text, count=1))


def _parse_gml(text: str) -> "nx.Graph[Any]":
    # Many files have parallel edges or repeated labels, which networkx's defaults refuse.
    text = re.sub(r"^(\s*graph\s*\[)", r"\1 multigraph 1 ", text, count=1, flags=re.MULTILINE)
    graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    # networkx writes a node's own number as its label, under an id that only counts.
    labels = {node: str(graph.nodes[node].get("label")) for node in graph}
    numbers = {node: int(label) for node, label in labels.items() if label.isdecimal()}
    return nx.relabel_nodes(graph, numbers) if len(set(numbers.values())) == len(graph) else graph


def _parse_json(text: str) -> "nx.Graph[Any]":
    data = json.loads(text)
    if not isinstance(data, dict) or not data.keys() & {"edges", "links"}:
        raise ValueError('it needs an object with "nodes", and with "edges" or "links".')
    ids = [
        _hashable(node.get("id", node.get("name", i)) if isinstance(node, dict) else node)
        for i, node in enumerate(data["nodes"])
    ]
    records = data["edges" if "edges" in data else "links"]
    edges = [[_hashable(edge[end]) for end in ("source", "target")] for edge in records]
    ends = {end for edge in edges for end in edge}
    if ends.isdisjoint(ids) and all(end in range(len(ids)) for end in ends):
        # D3's links give positions in the list of nodes.
        edges = [[ids[end] for end in edge] for edge in edges]
    elif unknown := ends.difference(ids):
        raise ValueError(f"an edge names {min(unknown, key=str)!r}, which is not among the nodes.")
    graph: nx.Graph[Any] = nx.empty_graph(ids, nx.MultiGraph)
    graph.add_edges_from((a, b, record) for (a, b), record in zip(edges, records, strict=True))
    return graph


def _hashable(value: Any) -> Any:
    return value if isinstance(value, Hashable) else tuple(map(_hashable, value))
