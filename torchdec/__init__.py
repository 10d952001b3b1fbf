"""Decentralized training for PyTorch: each node talks only to its neighbours.

The names here are the whole public interface. Submodules are free to change.
"""

from torchdec.batching import BatchSchedule, ScheduledSampler
from torchdec.checkpoints import Checkpoints
from torchdec.compression import PPS, Cast, Compressor, Dithering, Int8, RandK, TopK
from torchdec.consensus import (
    Chebyshev,
    Consensus,
    Exact,
    Gossip,
    Penalty,
    QuadraticPenalty,
    TreeAverage,
)
from torchdec.estimate import estimate_L, estimate_sigma
from torchdec.lower_bounds import NonsmoothWorstCase, SmoothWorstCase
from torchdec.monitor import Monitor
from torchdec.network import AffineConstraint, Channel, Network, connect, simulate
from torchdec.optim.dual import (
    ADOM,
    OGMG,
    PDSTM,
    ROGMG,
    SPDSTM,
    DualSTM,
    QuantizedPrimalDual,
    RestartedRRMA,
)
from torchdec.optim.extragradient import Extragradient
from torchdec.optim.nonsmooth import DRS, MSPD, Sliding
from torchdec.optim.quantized import QuantizedPrimal
from torchdec.optim.stm import DecentralizedSTM
from torchdec.optim.wrapper import Decentralized
from torchdec.prox import L1, Ball, Box, Prox, Simplex
from torchdec.topology import Topology
from torchdec.wasserstein import barycenter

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
    "Monitor",
    "Network",
    "NonsmoothWorstCase",
    "Penalty",
    "Prox",
    "QuadraticPenalty",
    "QuantizedPrimal",
    "QuantizedPrimalDual",
    "RandK",
    "RestartedRRMA",
    "ScheduledSampler",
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
]
