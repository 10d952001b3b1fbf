"""The nodes of a job and what they do together, the same for processes and for the simulator."""

from torchdec.network.arcs import Arcs
from torchdec.network.communicator import Communicator, Pacing
from torchdec.network.connect import connect
from torchdec.network.constraint import AffineConstraint
from torchdec.network.member import Member
from torchdec.network.network import Network, NetworkLike, communicator_of, members_of, simulate
from torchdec.network.reconfiguration import Handover
from torchdec.network.replicate import Replicated
from torchdec.network.routes import Hop, Routes, Side, Swap
from torchdec.network.speed import edge_speeds
from torchdec.network.tree_round import NOT_FINITE, Pending, TreeRound, is_finite
