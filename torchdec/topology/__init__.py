"""Which nodes are neighbours in each round: graphs, their weights and their spectra."""

from torchdec.topology.directed import DirectedGraph
from torchdec.topology.graph import Graph
from torchdec.topology.named import few_hops
from torchdec.topology.picture import draw
from torchdec.topology.sequence import GraphSequence
from torchdec.topology.topology import (
    Topology,
    TopologyLike,
    graphs_of,
    has_one_spectrum,
)
from torchdec.topology.trees import Trees, balanced_trees, host_trees, relay_trees, spread_trees
