"""Decentralized training for PyTorch: each node talks only to its neighbours.

The names here are the whole public interface. Submodules are free to change.
"""

from torchdec.batching import BatchSchedule, ScheduledSampler
from torchdec.checkpoints import Checkpoints
from torchdec.compression import PPS, Cast, Compressor, Dithering, Int8, LowBit, RandK, TopK
from torchdec.consensus import (
    Chebyshev,
    Consensus,
    Exact,
    Gossip,
    Penalty,
    QuadraticPenalty,
    SecureAverage,
    TreeAverage,
)
from torchdec.convex import (
    ADOM,
    DRS,
    MSPD,
    OGMG,
    PDSTM,
    ROGMG,
    SPDSTM,
    DualSTM,
    Extragradient,
    NonsmoothWorstCase,
    QuantizedPrimal,
    QuantizedPrimalDual,
    RestartedRRMA,
    Sliding,
    SmoothWorstCase,
    barycenter,
    estimate_L,
    estimate_sigma,
)
from torchdec.core import Method
from torchdec.exchange import Channel
from torchdec.monitor import Monitor
from torchdec.network import AffineConstraint, Network, connect, simulate
from torchdec.prox import L1, Ball, Box, Prox, Simplex
from torchdec.topology import Topology
from torchdec.training import Decentralized, DecentralizedSTM, Outer, SharedMomentum

__all__ = [
    "ADOM",
    "DRS",
    "L1",
    "MSPD",
    "OGMG",
    "PDSTM",
    "PPS",
    "ROGMG",
    "SPDSTM",
    "AffineConstraint",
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
    "DualSTM",
    "Exact",
    "Extragradient",
    "Gossip",
    "Int8",
    "LowBit",
    "Method",
    "Monitor",
    "Network",
    "NonsmoothWorstCase",
    "Outer",
    "Penalty",
    "Prox",
    "QuadraticPenalty",
    "QuantizedPrimal",
    "QuantizedPrimalDual",
    "RandK",
    "RestartedRRMA",
    "ScheduledSampler",
    "SecureAverage",
    "SharedMomentum",
    "Simplex",
    "Sliding",
    "SmoothWorstCase",
    "TopK",
    "Topology",
    "TreeAverage",
    "barycenter",
    "connect",
    "estimate_L",
    "estimate_sigma",
    "simulate",
]  # fmt: skip
