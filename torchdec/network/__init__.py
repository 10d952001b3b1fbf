"""The exchange along edges, between processes or inside the simulator."""

from torchdec.network.affine import AffineConstraint
from torchdec.network.channel import Channel
from torchdec.network.launch import connect
from torchdec.network.network import Network, simulate

__all__ = ["AffineConstraint", "Channel", "Network", "connect", "simulate"]
