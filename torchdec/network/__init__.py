"""The nodes of a job and what they do together, the same for processes and for the simulator."""

from torchdec.network.arcs import Arcs
from torchdec.network.collectives import Refill
from torchdec.network.communicator import Communicator, Pacing
from torchdec.network.connect import ANY_GRAPH, connect, for_exact_means
from torchdec.network.constraint import AffineConstraint
from torchdec.network.encoding import decode, encode
from torchdec.network.masks import check_contributors
from torchdec.network.member import Member
from torchdec.network.network import Network, NetworkLike, communicator_of, members_of
from torchdec.network.reconfiguration import Handover
from torchdec.network.replicate import Replicated
from torchdec.network.routes import MOST_TREES, SHORTEST_CHUNK, Routes, Side, Swap, Weights
from torchdec.network.simulate import simulate
from torchdec.network.site import Site
from torchdec.network.speed import edge_speeds, slowest_node
from torchdec.network.transfer import NOT_FINITE, is_finite
from torchdec.network.tree_round import Pending, TreeRound
