"""The nodes of a job and their links, the same for real processes and for the simulator."""

from torchdec.network.communicator import Communicator
from torchdec.network.connect import connect
from torchdec.network.constraint import AffineConstraint
from torchdec.network.links import Arcs, Links, Pending, Swap
from torchdec.network.meetings import Member
from torchdec.network.network import Network, NetworkLike, communicator_of, simulate
from torchdec.network.regrouping import Handover
from torchdec.network.replicate import Replicated
from torchdec.network.speed import edge_speeds
