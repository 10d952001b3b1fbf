"""Decentralized training for PyTorch: each node talks only to its neighbours.

The names here are the whole public interface. Submodules are free to change.
"""

from torchdec.batching import BatchSchedule, ScheduledSampler
from torchdec.checkpoints import Checkpoints
from torchdec.compression import PPS, Cast, Compressor, Dithering, Int8, RandK, TopK
from torchdec.consensus import Chebyshev, Consensus, Exact, Gossip, Penalty, QuadraticPenalty
from torchdec.estimate import estimate_L, estimate_sigma
from torchdec.network import Channel, Network, connect, simulate
from torchdec.optim import Decentralized, DecentralizedSTM
from torchdec.prox import L1, Ball, Box, Prox, Simplex
from torchdec.topology import Topology

__all__ = [
    "L1",
    "PPS",
    "Ball",
    "BatchSchedule",
    "Box",
    "Cast",
    "Channel",
    "Chebyshev",
    "Checkpoints",
    "Compressor",
    "Consensus",
    "Decentralized",
    "DecentralizedSTM",
    "Dithering",
    "Exact",
    "Gossip",
    "Int8",
    "Network",
    "Penalty",
    "Prox",
    "QuadraticPenalty",
    "RandK",
    "ScheduledSampler",
    "Simplex",
    "TopK",
    "Topology",
    "connect",
    "estimate_L",
    "estimate_sigma",
    "simulate",
]
