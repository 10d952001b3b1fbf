"""Who is in the job, and all that its ranks agree on: a state machine without I/O."""

from torchdec.coordination.coordinator import Ballot, Ballots, Coordinator, Topic
from torchdec.coordination.membership import Edge, Membership, View, edge_of, usable_edges
from torchdec.coordination.setups import compare_setups, require_same
from torchdec.coordination.shapes import fits, malformed, parse, unexpected
