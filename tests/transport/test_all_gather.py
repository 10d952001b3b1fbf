"""Nodes that stay joined learn the same from an all-gather, whichever edges fail and when."""

import queue
import random
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
from hypothesis import given
from hypothesis import strategies as st

from torchdec.transport import all_gather


class Wires:
    """One node's transport. Each direction of an edge may fail after some messages."""

    def __init__(self, rank, queues, lifetimes):
        self.rank, self.queues, self.lifetimes = rank, queues, lifetimes
        self.lost, self.counts = set(), defaultdict(int)

    def post_control(self, receives, sends, tag):
        for peer, data in sends:
            self.counts[peer] += 1
            works = self.counts[peer] <= self.lifetimes[self.rank, peer]
            self.queues[self.rank, peer].put(data.clone() if works else None)
        for peer, landing in receives:
            if (data := self.queues[peer, self.rank].get(timeout=20)) is None:
                self.lost.add(peer)
                self.queues[self.rank, peer].put(None)
            else:
                landing.copy_(data)
        return lambda: self.lost & {peer for peer, _ in receives}


@given(st.integers(1, 9), st.integers(0, 10**6), st.sampled_from([0, 0.1, 0.3]))
def test_neighbours_agree(size, seed, risk):
    draw = random.Random(seed)
    graph = nx.compose(nx.path_graph(size), nx.gnp_random_graph(size, 0.15, seed=seed))
    arcs = list(graph.to_directed().edges)
    queues = {arc: queue.SimpleQueue() for arc in arcs}
    lifetimes = {arc: draw.randrange(2 * size) if draw.random() < risk else 999 for arc in arcs}
    wires = [Wires(node, queues, lifetimes) for node in range(size)]
    with ThreadPoolExecutor(size) as pool:
        views = list(
            pool.map(lambda w: all_gather(w, list(graph[w.rank]), -w.rank, int, size, 0), wires)
        )

    graph.remove_edges_from((w.rank, peer) for w in wires for peer in w.lost)
    for part in nx.connected_components(graph):
        for node in part:
            assert views[node] == views[min(part)]
            assert [views[node][other].value for other in part] == [-other for other in part]
