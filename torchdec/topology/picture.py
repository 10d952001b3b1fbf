"""A drawing of a topology."""

import io

import networkx as nx

from torchdec.topology.topology import Topology, graphs_of

SIDE = 480
# Drawing larger and then shrinking smooths the lines.
_ZOOM = 2
_ROUND_COLOURS = ["#4c78a8", "#f58518", "#54a24b", "#b279a2", "#9d755d", "#72b7b2"]


def draw(topology: Topology, marked: list[int]) -> bytes:
    """A PNG with some nodes in red. A changing graph's edges have a colour for each round."""
    from PIL import Image, ImageDraw  # slow to import, and most programs draw nothing

    graph: nx.Graph[int] = nx.empty_graph(topology.size)
    places = nx.circular_layout(graph)
    if topology.fixed and 2 < topology.size < 200:
        graph.add_edges_from(graphs_of(topology).union.edges.tolist())
        places = nx.spring_layout(graph, pos=places, iterations=100, seed=0)
    side = SIDE * _ZOOM
    points = [tuple(side * (0.5 + 0.44 * float(c)) for c in places[node]) for node in graph]
    image = Image.new("RGB", (side, side), "white")
    pen = ImageDraw.Draw(image)
    for round, edges in enumerate(graphs_of(topology).window):
        for a, b in edges.edges.tolist():
            pen.line([points[a], points[b]], _ROUND_COLOURS[round % len(_ROUND_COLOURS)], 3)
    radius = max(3.0, min(26.0, 1000 / topology.size))
    for node, (x, y) in enumerate(points):
        colour = "#d62728" if node in marked else "#37474f"
        pen.ellipse([x - radius, y - radius, x + radius, y + radius], colour)
        if radius > 12:
            pen.text((x, y), str(node), "white", anchor="mm", font_size=1.1 * radius)
    image.reduce(_ZOOM).save(file := io.BytesIO(), "PNG")
    return file.getvalue()
