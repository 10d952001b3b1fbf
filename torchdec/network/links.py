"""The edges of a process's nodes, which are all that differs in the simulator."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec.topology import Graph, GraphSequence
from torchdec.transport import HEADER_BYTES, Header, Purpose, RollCall

# Waits for something that was posted. It is called once.
Pending: TypeAlias = Callable[[], None]


class Swap(NamedTuple):
    peer: int
    outgoing: Tensor
    incoming: Tensor


class Arcs(NamedTuple):
    """The edges that leave the local nodes, in order of node and then of neighbour.

    Attributes:
        tails: The node that each leaves.
        heads: The node that each enters.
        rows: The tail's row in local tensors.
        weights: A column of their weights.
        lower: A column that says whether each leaves the lower-numbered of its two nodes.
        reverse: If all nodes are local, the index of each arc's opposite.
    """

    tails: list[int]
    heads: list[int]
    rows: Tensor
    weights: Tensor
    lower: Tensor
    reverse: Tensor | None


class Asynchronous(Protocol):
    """Rounds that each edge takes at its own pace."""

    def can_answer(self, skipped: set[int]) -> bool:
        """Whether `answer` would move on any edge but those to the skipped peers."""

    def answer(self) -> None:
        """Move on the edges whose rounds have arrived, between steps."""

    def drain(self) -> None:
        """End the rounds in flight, so that the edges are free. Every rank calls it."""


class Links:
    """Tensors have a row for each local node.

    Here all nodes are local, so nothing has to travel. `ProcessLinks` has the other case.

    Attributes:
        rank: The only local node, unless all are.
        waited: The seconds spent waiting for each neighbour so far.
        roll_call: Of the other processes, if there are any.
        graphs: The topology's, with any bridges across its gaps.
        asynchronous: The network's optimizer, if it never waits for a neighbour.
        alone: Whether collectives stay in this process, as between its return and its first step.
    """

    roll_call: RollCall | None = None
    asynchronous: Asynchronous | None = None
    alone = False

    def __init__(self, graphs: GraphSequence, rank: int | None = None) -> None:
        self.graphs, self.rank, self.backend = graphs, rank, "none"
        self._own_graphs = graphs
        self.waited: dict[int, float] = {}
        self._arcs: dict[tuple[Graph, torch.device], Arcs] = {}

    @property
    def description(self) -> str:
        """That of the topology, whatever bridges there are."""
        return self._own_graphs.description

    def reachable(self) -> list[int]:
        return list(range(self.graphs.size))

    def intact(self) -> bool:
        """Whether no exchange has ever been left half done."""
        return True

    def agreed_edges(self) -> list[list[int]]:
        """Those that all ranks had at the start, or when they last regrouped."""
        return self.graphs.union.edges.tolist()

    def events(self) -> list[tuple[int, str]]:
        """The last losses and returns, each with a running number."""
        return []

    def messages(self, graph: Graph) -> NDArray[np.int64]:
        """How many messages each local node sends in a round on this graph."""
        return graph.degrees

    def peers(self, graph: Graph) -> dict[int, float]:
        """The neighbours that live in other processes, with their edges' weights."""
        return {} if self.rank is None else graph.neighbours(self.rank)

    def live_peers(self, graph: Graph) -> list[int]:
        """Those of the peers that have not been lost."""
        return []

    def arcs(self, graph: Graph, device: torch.device) -> Arcs:
        """The arcs of one of a cycle's graphs."""
        if (graph, device) not in self._arcs:
            edges, weights = torch.from_numpy(graph.edges), torch.from_numpy(graph.weights)
            tails, heads = torch.cat([edges, edges.flip(1)]).unbind(1)
            keys, order = (tails * graph.size + heads).sort()
            order = order if self.rank is None else order[tails[order] == self.rank]
            tails, heads, weights = tails[order], heads[order], weights.repeat(2)[order, None]
            opposites = torch.searchsorted(keys, heads * graph.size + tails)
            rows, reverse = (
                (tails, opposites.to(device)) if self.rank is None else (0 * tails, None)
            )
            rows, weights, lower = (t.to(device) for t in (rows, weights, (tails < heads)[:, None]))
            arcs = Arcs(tails.tolist(), heads.tolist(), rows, weights, lower, reverse)
            self._arcs[graph, device] = arcs
        return self._arcs[graph, device]

    def swap_headers(self, header: Header, peers: Sequence[int]) -> Pending:
        """Waiting for the result raises if a peer's header differs from ours."""
        return lambda: None

    def swap(self, channel: int, swaps: Sequence[Swap]) -> Pending:
        """Start a channel's messages, all in one batch.

        A lost peer seems to echo what it was sent, so its edge's weight goes to this node. If
        the two messages differ in length, it seems to send zeros. Either may be empty.
        """
        return lambda: None

    def gather(
        self, value: Any, shape: Any, purpose: Purpose = Purpose.HANDSHAKE
    ) -> dict[int, Any]:
        """The JSON `value` of each reachable process, in order of rank. All fit that annotation."""
        return {0: value}

    def broadcast(self, tensors: Sequence[Tensor], finite: int) -> None:
        """Overwrite every row with node 0's. The first `finite` tensors must arrive so."""
        for tensor in tensors:
            tensor[1:] = tensor[:1]

    def average(self, tensors: Sequence[Tensor], finite: int) -> NDArray[np.int64]:
        """Overwrite every row with the mean of all nodes' rows, the same to the bit on each.

        Returns the bytes that each local node sent.
        """
        for tensor in tensors:
            tensor.copy_(tensor.mean(dim=0, dtype=torch.float64))
        headers, copies = map(self.messages, (self.graphs.union, self.graphs.tree))
        return headers * HEADER_BYTES + copies * sum(t[0].nbytes for t in tensors)

    def has_arrived(self, peer: int) -> bool:
        """Whether all that was posted for a peer can be finished without waiting."""
        return True

    def poll(self, peer: int, since: float) -> bool:
        """As `has_arrived`, but a peer that has been silent since that time may be lost."""
        return True

    def send_note(self, topic: int, value: Any) -> None:
        """Send the peers a short JSON value. No one waits for it."""

    def take_note(self, topic: int, shape: Any) -> tuple[int, Any] | None:
        """The sender of the oldest note and its value, if there is one."""

    def wait_until(self, done: Callable[[], bool], limit: float | None) -> bool:
        """Wait for the roll call's news. With a `limit` in seconds, also give up if a peer goes."""
        return done()

    def reject(self, peer: int, cause: str) -> None:
        """Treat a peer whose message was malformed as lost."""
        raise self.abort(cause)

    def abort(self, cause: str) -> RuntimeError:
        """Tell the other processes that this one has failed, and return its error."""
        return RuntimeError(cause)

    def close(self, patient: bool) -> None:
        """Let go of the connections, waiting long or briefly for what is in flight."""
