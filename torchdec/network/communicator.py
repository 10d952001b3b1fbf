"""What the library does with a network: rounds and collectives along its edges."""

import hashlib
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec import _checks
from torchdec.combinations import CONTINUE, present
from torchdec.coordination import (
    Ballots,
    Edge,
    compare_setups,
    fits,
    malformed,
    unexpected,
    usable_edges,
)
from torchdec.network.arcs import arcs_of
from torchdec.network.collectives import Collectives
from torchdec.network.pipeline import Pipeline
from torchdec.network.routes import Hop, Numbers, Swap
from torchdec.network.site import Site
from torchdec.network.transfer import NOT_FINITE, Transfers
from torchdec.network.tree_round import Pending
from torchdec.topology import Graph, Topology, graphs_of
from torchdec.transport import (
    HEADER_BYTES,
    OUT_OF_STEP,
    Batch,
    Header,
    Purpose,
    Transport,
    from_buffer,
)

# Headers share one tag, so that two ranks that do different things find out.
_HEADER_TAG, _FIRST_CHANNEL_TAG = 0, 3
# The channels of collectives and of timing. Those from zero up are the optimizers'.
JOB_CHANNEL, TIMING_CHANNEL = -1, -2


@dataclass
class Stats:
    """Traffic so far, for all optimizers on a network.

    Attributes:
        rounds: The exchanges with neighbours that have been started.
        bytes_sent: What the local nodes have sent in those rounds and in `averaged()`, headers
            included and handshakes not. The simulator counts what processes would send, so its
            figure is the sum of theirs.
    """

    rounds: int = 0
    bytes_sent: int = 0


class Constraint(NamedTuple):
    """`Ax = b`, and its solution of least norm. Without rows it always holds.

    `weight` is that of `AᵀA` beside a graph's `Λ`.
    """

    A: Tensor
    b: Tensor
    origin: Tensor
    weight: float = 1.0

    @property
    def rows(self) -> int:
        return len(self.A)

    def violation(self, x: Tensor) -> Tensor:
        return x.to(self.A) @ self.A.T - self.b if self.rows else x[..., :0]


class Pacing:
    """How a network's rounds keep pace. Here they are `in_step`: all ranks take the same ones."""

    in_step = True

    def can_answer(self, skipped: set[int]) -> bool:
        """Whether `answer` would move on any edge but those to the skipped peers."""
        return False

    def answer(self) -> None:
        """Move on the edges whose rounds have arrived, between steps."""

    def drain(self) -> None:
        """Bring both ends of each edge to the same round. Every rank calls it."""


class Communicator:
    """The inside of a `Network`. Tensors have a row for each local node.

    Attributes:
        rank: The only local node, unless all are.
        graphs: The topology's, with any bridges across its gaps.
        local: Whether the job is this one process. Its transport then has no links.
        tolerant: Whether the job goes on without lost peers.
        joining: Whether this rank has come to a running job, and has yet to take its first step.
            Until then its collectives involve no other rank.
        sent: Each local node's part of `stats.bytes_sent`.
        collectives: Means, sums and copies of whole tensors.
        site: The ranks that are this node together.
        constraint: What the solution must satisfy beside the nodes' agreement.
    """

    def __init__(
        self,
        topology: Topology,
        transport: Transport | None,
        rank: int | None,
        seed: int,
        tolerant: bool,
        site: Site,
    ) -> None:
        self.topology, self.size, self.graphs = topology, topology.size, graphs_of(topology)
        self.rank, self.simulated, self.local = rank, rank is None, transport is None
        self.transport = transport or Transport.alone()
        self.membership, self.tolerant = self.transport.membership, tolerant
        self.site, dialer = site, self.transport.dialer
        self.joining = site.late or (dialer is not None and dialer.newcomer)
        self.nodes = list(range(self.size)) if rank is None else [rank]
        self.seed = _checks.whole("seed", seed, minimum=0)
        self.stats, self.sent = Stats(), np.zeros(len(self.nodes), dtype=np.int64)
        self.channel_ids, self.pacing = itertools.count(), Pacing()
        self.constraint = Constraint(torch.empty(0, 1), torch.empty(0), torch.zeros(1))
        self.arcs = cache(partial(arcs_of, rank=rank))
        self.pipeline, blame = Pipeline(self.transport), partial(self.blame, flaw=NOT_FINITE)
        post = partial(self.post_hop, JOB_CHANNEL)
        self.collectives = Collectives(self, Transfers(self.transport, self.pipeline, post, blame))
        self._last_kind: dict[int, Header] = {}

    @cached_property
    def inside(self) -> "Communicator":
        """That of the site's ranks, as nodes of their own."""
        site = self.site
        return Communicator(
            Topology("star", site.size), site.transport, site.rank, 0, False, Site()
        )

    @property
    def levels(self) -> list["Communicator"]:
        """Those over which all copies of a model are compared."""
        return [self.inside, self] if self.site.replicated else [self]

    @property
    def features(self) -> frozenset[str]:
        """In the words of the table of combinations."""
        features = {
            CONTINUE: self.tolerant,
            "the simulator": self.simulated and self.size > 1,
            "NCCL": self.transport.carrier,
            "a changing graph": not self.topology.fixed,
            "a function of graphs": not self.topology.cyclic and self.size > 1,
            "a directed graph": self.topology.directed,
            "negative weights": self.graphs.has_negative_weights,
            "a site of replicas": self.site.replicated,
            "AffineConstraint": self.constraint.rows,
        }
        return present(features)

    @property
    def intact(self) -> bool:
        """Whether the job has all of its edges, and has left no exchange half done."""
        return self.membership.whole and not self.transport.aborted

    @property
    def edges(self) -> list[Edge]:
        """Those on which all ranks have last agreed."""
        edges = self.membership.view.edges
        return graphs_of(self.topology).union.pairs if edges == self.membership.graph else edges

    def reachable(self) -> list[int]:
        return list(self.nodes) if self.local else self.membership.reachable()

    def peers(self, graph: Graph) -> dict[int, float]:
        """The neighbours that live in other processes, lost or not, with their edges' weights."""
        return {} if self.rank is None else graph.neighbours(self.rank)

    def live_peers(self, graph: Graph) -> list[int]:
        return [peer for peer in self.peers(graph) if peer in self.transport.peers]

    def messages(self, graph: Graph, headers: bool = False) -> Numbers:
        """How many each local node sends in a round. Only `headers` also go against an arrow."""
        if graph.directed:
            return (graph.degrees if headers else graph.out_degrees)[self.nodes]
        return graph.degrees if self.local else np.array([len(self.live_peers(graph))])

    def count(self, sent: Numbers) -> None:
        """Record the bytes that each local node has sent."""
        if not self.site.follows:
            self.sent += sent
            self.stats.bytes_sent += sum(sent.tolist())

    def swap_headers(self, header: Header, peers: Sequence[int]) -> Pending:
        """Waiting for the result raises if a peer's header differs from ours."""
        if not peers:
            return self.transport.check_open
        ours, theirs = header.pack(), {peer: bytearray(HEADER_BYTES) for peer in peers}
        landings = [(peer, torch.frombuffer(b, dtype=torch.uint8)) for peer, b in theirs.items()]
        sends = [(peer, from_buffer(ours)) for peer in peers]
        batch = self.transport.post_on_links(landings, sends, _HEADER_TAG)

        def compare() -> None:
            batch()
            for peer, other in theirs.items():
                if peer not in batch.lost and other != ours:
                    raise self.mismatch(peer, Header.unpack(bytes(other)), self.nodes[0], header)

        # On NCCL unequal lengths are undefined, so a payload may follow its header at once only if
        # it is of the last kind on that edge. Of two ranks that differ, one then holds back.
        kind = header._replace(round=0)
        if not self.transport.carrier or all(self._last_kind.get(p) == kind for p in peers):
            return compare
        compare()
        self._last_kind.update(dict.fromkeys(peers, kind))
        return lambda: None

    def swap(self, channel: int, swaps: Sequence[Swap], hop: int | None = None) -> Batch:
        """Start a channel's messages, all in one batch. Either of a swap's two may be empty.

        A lost peer seems to echo what it was sent, so its edge's weight goes to this node. In a
        tree's `hop`, or if the two messages differ in length, it seems to send zeros.
        """
        if not swaps:
            return Batch(self.transport.check_open)
        receives = [(swap.peer, swap.incoming) for swap in swaps if swap.incoming.numel()]
        sends = [(swap.peer, swap.outgoing) for swap in swaps if swap.outgoing.numel()]
        lane = 0 if hop is None else 1 + hop
        batch = self.transport.post(receives, sends, _FIRST_CHANNEL_TAG + channel, lane)

        def stand_in() -> None:
            lost = batch.lost
            for _, outgoing, incoming in (swap for swap in swaps if swap.peer in lost):
                echo = hop is None and incoming.shape == outgoing.shape
                incoming.copy_(outgoing) if echo else incoming.zero_()

        batch.landing.append(stand_in)
        if hop is None and self.site.replicated:
            heard = [data for _, data in receives]
            batch.landing.append(partial(self.site.share, "in a round", lambda: None, heard))
        return batch

    def post_hop(self, channel: int, number: int, hop: Hop, outbox: Tensor) -> tuple[Tensor, Batch]:
        """Start a tree's hop, and return where its messages land."""
        shape = len(hop.incoming.senders), outbox.shape[1]
        inbox = outbox if self.simulated else outbox.new_empty(shape)
        return inbox, self.swap(channel, hop.swaps(outbox, inbox), number)

    def gather(
        self, value: Any = None, shape: Any = Any, purpose: Purpose | None = Purpose.HANDSHAKE
    ) -> dict[int, Any]:
        """The JSON `value` of each reachable process, in order of rank. All fit that annotation.

        It also updates `edges`. Without a `purpose`, it may come while rounds are out of step.
        """
        return dict(self.site.share("in a vote", partial(self._gather, value, shape, purpose)))

    def well_formed(self, ballots: Ballots, shape: Any) -> Ballots:
        """The ballots whose values fit a shape. The other voters are rejected."""
        for rank, (_, value) in ballots.items():
            if not fits(value, shape):
                self.blame(rank, unexpected(value))
        return {rank: ballot for rank, ballot in ballots.items() if fits(ballot.value, shape)}

    def agree(self, setup: dict[str, str], extra: Any = None, shape: Any = Any) -> list[Any]:
        """Raise the same error on every rank if their `setup`s differ; else return all `extra`s.

        Those must fit `shape`. Of the set-ups only digests travel, unless they differ.
        """
        digest = hashlib.sha256(json.dumps(setup).encode()).hexdigest()[:16]
        answers = self.gather([digest, extra], tuple[str, Any])
        if odd := [rank for rank, (theirs, _) in answers.items() if theirs != digest]:
            compare_setups(self.gather(setup, dict[str, str]))
            raise ValueError(f"rank {odd[0]} was set up unlike rank {self.rank}.")
        for rank, (_, theirs) in answers.items():
            if not fits(theirs, shape):
                raise self.abort(malformed(rank, self.nodes[0], unexpected(theirs)))
        return [theirs for _, theirs in answers.values()]

    def mean(self, local_sum: float) -> float:
        """The mean of a number over all nodes, from its sum over the local ones."""
        return sum(self.gather(local_sum, float).values()) / self.size

    def take_note(self, topic: int, shape: Any) -> tuple[int, Any] | None:
        """The sender of a neighbour's oldest note and its value, if there is one."""
        while notes := self.transport.notes[topic]:
            if fits((note := notes.popleft())[1], shape):
                return note
            self.blame(note[0], unexpected(note[1]))
        return None

    def blame(self, peer: int, flaw: str) -> None:
        """Treat a peer whose message was malformed as lost."""
        self.transport.reject(peer, malformed(peer, self.nodes[0], flaw))

    def abort(self, cause: str) -> RuntimeError:
        """Tell the other processes that this one has failed, and return its error."""
        return RuntimeError(cause) if self.local else self.transport.abort(cause)

    def mismatch(self, a: int, first: Header, b: int, second: Header) -> RuntimeError:
        """Abort, since two ranks do different things."""
        if first.describe() == second.describe() and first.length != second.length:
            flaw = f"it has {first.length} bytes, where {second.length} were due."
            return self.abort(malformed(a, b, flaw))
        doing = f"rank {a} is {first.describe()}, while rank {b} is {second.describe()}"
        return self.abort(f"{doing}. {OUT_OF_STEP}")

    def _gather(self, value: Any, shape: Any, purpose: Purpose | None) -> list[tuple[int, Any]]:
        if self.local or self.joining:
            return [(self.transport.rank, value)]
        in_step = self.transport.check_open if purpose is None else self.begin_collective(purpose)
        self.transport.coordinator.vote("gather", value)
        in_step()
        ballots = self.well_formed(self.transport.conclude("gather"), shape)
        self.membership.narrow(usable_edges(ballots))
        self.transport.report()
        return [(rank, ballot.value) for rank, ballot in ballots.items()]

    def begin_collective(self, purpose: Purpose, length: int = 0) -> Pending:
        """Swap headers with all neighbours, to find any that does something else."""
        self.transport.coordinator.begin_collective(purpose)
        self.pacing.drain()
        peers = list(self.peers(self.graphs.union))
        return self.swap_headers(Header(purpose, length=length), peers)
