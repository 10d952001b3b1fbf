"""Graphs, their weights and their spectra."""

from torchdec.topology.graph import Graph
from torchdec.topology.topology import Topology, TopologyLike

__all__ = ["Graph", "Topology", "TopologyLike"]
