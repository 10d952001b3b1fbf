"""Taking ranks in: who has the job's state, who gets it, and how parts merge."""

import math
import weakref
import zlib
from collections import deque
from typing import Any, NamedTuple, Protocol

import networkx as nx
import torch
from torch import Tensor

from torchdec.coordination import Ballots, Edge, malformed, usable_edges
from torchdec.network.communicator import JOB_CHANNEL, Communicator
from torchdec.network.encoding import decode, encode
from torchdec.network.routes import Swap
from torchdec.topology import graphs_of
from torchdec.transport import Dialer

# Ranks that have done less than this share of the work since they parted just take the job's state.
_NEGLIGIBLE = 0.05
# Seconds from a new link to the request, so that one reconfiguration takes in all of a rank's.
_GATHERING = 0.25
# Seconds that one shard's new link waits for the other shards'.
_SHARDS = 5.0


class Handover(NamedTuple):
    """What a reconfiguration means for a holder of state.

    Attributes:
        state: That of a rank of the job, if this one has to follow it.
        weight: If parts that trained apart merge, this rank's weight in their mean.
    """

    state: Any
    weight: float | None


class Holder(Protocol):
    """An optimizer, or its checkpoints."""

    def end_rounds(self) -> None:
        """Leave nothing in flight."""

    def give(self) -> Any:
        """What a rank that joins needs."""

    def take(self, handover: Handover) -> None:
        """Follow a reconfiguration."""


class _Report(NamedTuple):
    """A rank's ballot.

    Attributes:
        new: The peers to which it has a new link.
        parted: The steps at which it lost touch with each rank that it cannot reach, or −1
            if the two have never trained together.
        waiting: Whether it only joins the others' steps, so that its own count and rate are stale.
    """

    generation: int
    new: list[int]
    steps: int
    newcomer: bool
    parted: dict[str, int]
    waiting: bool


class Reconfiguration:
    """All ranks stop at one step, and agree anew on their edges.

    The ranks that had stayed together form a part. The part with the most nodes leads,
    and the others get its state from neighbour to neighbour. A rank whose neighbour goes meanwhile
    drops out, and tries again. That serves a return, a late start, a bridge and a merge alike.
    """

    def __init__(self, comm: Communicator, familiar: deque[int]) -> None:
        """`familiar` has the barriers that this rank has been to, which are handed over too."""
        self._comm, self._transport, self._familiar = comm, comm.transport, familiar
        self._membership, self._site, self._due_since = comm.membership, comm.site, math.inf
        self._end_rounds = comm.site.joint("end rounds", self._end_own_rounds)
        self._hand_over_all = comm.site.joint("hand over", self._hand_over_own)
        self.holders = weakref.WeakValueDictionary[str, Holder]()
        self._steps, self._parted = 0, dict[str, int]()
        self._noted: object = None
        self.waiting = False
        # Until the next step: each holder's state, the rank that it is from, and this one's weight.
        self._states: dict[str, Tensor] = {}
        self._tensors: list[Tensor] = []
        self._donor, self.taken = -1, False
        self._weight: float | None = None

    @property
    def _dialer(self) -> Dialer | None:
        return self._transport.dialer

    def is_due_in_site(self) -> bool:
        """Each shard has a network of its own, and all must take a site in at the same step."""
        due, now = self.is_due(), self._transport.clock.now()
        if not (self._site.apart and self._comm.tolerant):
            return due
        self._due_since = min(self._due_since, now) if due else math.inf
        ready, overdue = zip(
            *self._site.gather([due, now > self._due_since + _SHARDS]), strict=True
        )
        return all(ready) or any(overdue)

    def is_due(self) -> bool:
        """Whether any rank has a new link. Asking is what tells the others of this one's."""
        coordinator, offers = self._transport.coordinator, self._dialer and self._dialer.offers
        if offers and self._transport.clock.now() > min(t for _, t in offers.values()) + _GATHERING:
            coordinator.request("reconfigure")
        return self._dialer is not None and "reconfigure" in coordinator.requests

    def let_go(self) -> None:
        """From a rank's first step on, it cannot take the job's state again."""
        self._states, self._tensors, self.taken = {}, [], True

    def count_step(self) -> None:
        self._comm.joining = False
        self.let_go()
        if (state := (self._membership.view, self._membership.lost)) != self._noted:
            away = set(range(self._comm.size)).difference(self._comm.reachable())
            # Ranks that were never together have no weights in common.
            self._parted = dict.fromkeys(map(str, away), self._steps or -1) | self._parted
        self._steps, self._noted = self._steps + 1, state

    def join(self) -> None:
        """If this rank has come to a running job, wait until it has a neighbour's state."""
        self._site.share("joining the job", self._join)

    def _join(self) -> None:
        transport = self._transport
        deadline = transport.clock.now() + transport.timeout
        while self._dialer is not None and self._dialer.newcomer:
            transport.dial()
            if not transport.wait_briefly(self.is_due, deadline - transport.clock.now(), 0.01):
                raise transport.abort(
                    f"rank {transport.rank} has found a running job, but no neighbour took it in "
                    f"within {transport.timeout:g} s. They have ended, take no steps, or cannot be "
                    "reached, which the log then explains."
                )
            began = transport.clock.now()
            self.run()
            deadline += transport.clock.now() - began

    def run(self) -> None:
        """Every rank calls it before the same step."""
        comm, transport, membership = self._comm, self._transport, self._membership
        assert self._dialer is not None
        self._end_rounds()
        new, newcomer = transport.begin_reconfiguration(), self._dialer.newcomer
        own = _Report(
            membership.view.generation, new, self._steps, newcomer, self._parted, self.waiting
        )
        ballots = comm.well_formed(transport.vote("gather", own), _Report)
        reports = {rank: _Report(*ballot.value) for rank, ballot in ballots.items()}
        edges = usable_edges(ballots)
        transport.end_reconfiguration(1 + max(r.generation for r in reports.values()), edges)
        self._compare(ballots)
        reports = {rank: reports[rank] for rank in membership.view.members}
        leaders = _leading_part(edges, reports)
        self._weight = _weights(leaders, reports).get(transport.rank)
        self._parted = {rank: at for rank, at in self._parted.items() if int(rank) not in reports}
        if reports[leaders[0]].newcomer or not self._pass_on_state(leaders, reports):
            self._weight = None
            for peer in transport.peers:
                transport.lose(peer, "the job's state did not arrive.")
        for peer in sorted(transport.peers.intersection(new)):
            membership.record(self._describe_link(peer, leaders, reports))
        lengths = {key: len(data) for key, data in self._states.items()}
        self._hand_over_all(self._donor, self._weight, lengths, list(map(len, self._tensors)))

    def hand_over(self, key: str) -> None:
        if holder := self.holders.get(key):
            holder.take(Handover(self._decode(self._states.get(key)), self._weight))

    def _end_own_rounds(self) -> None:
        for key in sorted(self.holders):
            self.holders[key].end_rounds()

    def _hand_over_own(
        self, donor: int, weight: float | None, lengths: dict[str, int], large: list[int]
    ) -> None:
        comm, self._donor, self._weight = self._comm, donor, weight
        comm.graphs = graphs_of(comm.topology).bridged(self._membership.bridges)
        if self._site.follows:
            self._states = {key: _empty(length) for key, length in lengths.items()}
            self._tensors = list(map(_empty, large))
        all_bytes = [*self._states.values(), *self._tensors]
        self._site.share("taking the job's state", lambda: None, all_bytes)
        for key in sorted(self.holders):
            self.hand_over(key)

    def _compare(self, ballots: Ballots) -> None:
        """A link that one end took in and gave up may bring the other an earlier vote's ballots."""
        ours = torch.tensor([zlib.crc32(repr(ballots).encode())], device="cpu")
        swaps = [Swap(peer, ours, torch.empty_like(ours)) for peer in sorted(self._transport.peers)]
        self._comm.swap(JOB_CHANNEL, swaps)()
        for peer in (swap.peer for swap in swaps if swap.incoming != ours):
            self._transport.lose(peer, "the two have counted different ballots.")

    def _pass_on_state(self, leaders: list[int], reports: dict[int, _Report]) -> bool:
        """First an outline, and then the large tensors, straight from the donor's memory.

        Whoever is cut off meanwhile passes zeros on, so a vote follows each of the two.
        """
        assert self._dialer is not None
        rank, spread = self._transport.rank, self._comm.collectives.spread
        if len(leaders) == len(reports):
            return True
        donors = [node for node in leaders if not reports[node].waiting] or leaders
        asked = rank in donors and not self._transport.peers.issubset(donors)
        data, tensors = self._state() if asked else (_empty(0), [])
        self._dialer.receiving = True
        try:
            spread([length := torch.tensor([len(data), rank], device="cpu")], donors)
            data = data if rank in donors else data.new_empty(max(0, int(length[0])))
            spread([data], donors)
            if whole := self._none_is_lost():
                if rank not in donors:
                    self._donor = int(length[1])
                    failure, lengths, state = self._decode(data)
                    tensors = list(map(_empty, lengths))
                spread(tensors, donors)
                whole = self._none_is_lost()
        finally:
            self._dialer.receiving = False
        if rank in leaders or not whole:
            return rank in leaders
        if failure:
            raise self._comm.abort(f"rank {self._donor} cannot hand its state over: {failure}")
        self._steps, self._parted, familiar, self._states = state
        self._familiar.extend(site for site in familiar if site not in self._familiar)
        self._tensors, self._dialer.newcomer = tensors, False
        return True

    def _none_is_lost(self) -> bool:
        edges = usable_edges(self._transport.vote("gather", None))
        return set(edges).issuperset(self._membership.view.edges)

    def _state(self) -> tuple[Tensor, list[Tensor]]:
        """Each holder's state is encoded by itself, since a newcomer has yet to make the holder."""
        tensors: list[Tensor] = []
        try:
            states = {key: encode(each.give(), tensors) for key, each in self.holders.items()}
        except Exception as error:  # Such as a part's own, which must cost only the newcomer.
            self._transport.check_open()
            return encode([f"{type(error).__name__}: {error}", [], None]), []
        state = [self._steps, self._parted, list(self._familiar), states]
        return encode([None, list(map(len, tensors)), state]), tensors

    def _decode(self, data: Tensor | None) -> Any:
        if data is None:
            return None
        try:
            return decode(data, not self._site.ranks, self._tensors)
        except ValueError as error:
            flaw = malformed(self._donor, self._transport.rank, f"its state {error}")
            raise self._comm.abort(flaw) from error

    def _describe_link(self, peer: int, leaders: list[int], reports: dict[int, _Report]) -> str:
        rank = self._transport.rank
        if reports[rank].newcomer:
            return f"rank {rank} has joined the running job, beside rank {peer}."
        if reports[peer].newcomer:
            reason = "it was started again, or late"
        elif (min(rank, peer), max(rank, peer)) in self._membership.bridges:
            reason = "a bridge closes a gap in the graph"
        elif rank in leaders and peer in leaders:
            reason = "their link works again"
        else:
            reason = "they had been cut off from each other, and go on together"
        return f"rank {rank} is connected with rank {peer}: {reason}."


def _empty(length: int) -> Tensor:
    return torch.empty(length, dtype=torch.uint8, device="cpu")


def _leading_part(edges: list[Edge], reports: dict[int, _Report]) -> list[int]:
    together: nx.Graph[int] = nx.empty_graph(reports)
    together.add_edges_from((a, b) for a, b in edges if a in reports and b not in reports[a].new)

    parts = [sorted(part) for part in nx.connected_components(together)]
    trained = [part for part in parts if not reports[part[0]].newcomer] or parts

    def work(part: list[int]) -> tuple[int, int]:
        return sum(reports[node].steps for node in part), -part[0]

    # A part that has begun by itself, however large, must not replace one that has done more.
    most = max(trained, key=work)[0]
    kin = (part for part in trained if not _strangers(part[0], most, reports))
    return max(kin, key=lambda part: (len(part), work(part)))


def _strangers(a: int, b: int, reports: dict[int, _Report]) -> bool:
    return -1 in (reports[a].parted.get(str(b)), reports[b].parted.get(str(a)))


def _weights(leaders: list[int], reports: dict[int, _Report]) -> dict[int, float]:
    """Each node's share of the steps since the parts lost touch, if the followers' matter.

    A part that was cut off steps faster, since it waits for fewer. That earns it nothing.
    """
    followers = (node for node in reports if node not in leaders)
    since = {node: reports[node].parted.get(str(leaders[0]), -1) for node in followers}
    if not (since := {node: at for node, at in since.items() if at >= 0}):
        return {}
    since |= dict.fromkeys(leaders, min(since.values()))
    work = {node: max(0, r.steps - since.get(node, r.steps)) for node, r in reports.items()}
    most = max(1, *(work[node] for node in leaders))
    work = {node: most if node in leaders else min(steps, most) for node, steps in work.items()}
    total = sum(work.values())
    if total - sum(work[node] for node in leaders) <= _NEGLIGIBLE * total:
        return {}
    return {node: steps / total for node, steps in work.items()}
