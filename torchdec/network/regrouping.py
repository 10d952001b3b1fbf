"""Taking ranks back in: who has the job's state, who gets it, and how parts merge."""

import io
import pickle
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import networkx as nx
import torch

from torchdec.network.elastic_links import ElasticLinks
from torchdec.network.links import Links
from torchdec.transport import from_buffer, malformed

# Ranks that have done less than this share of the work since they parted just take the job's state.
_NEGLIGIBLE = 0.05


class Rounds(Protocol):
    def drop_round(self) -> None: ...


class Handover(NamedTuple):
    """What a regrouping means for an optimizer, or for its checkpoints.

    Attributes:
        state: That of a rank of the job, if this one has to follow it.
        weight: If parts that trained apart merge, this rank's weight in their mean.
    """

    state: Any
    weight: float | None


class _Report(NamedTuple):
    """`parted` has the steps at which a rank lost touch with each node that it cannot reach."""

    steps: int
    newcomer: bool
    parted: dict[str, int]


class Regrouping:
    """All ranks stop at one step, and agree anew on their edges.

    The ranks that had stayed together form a part. The part that has taken the most steps leads,
    and the others get its state from neighbour to neighbour. A rank whose neighbour goes meanwhile
    drops out, and tries again. Where no rank can come back, this object does nothing.

    Attributes:
        habits: A list of plain values that is handed over too.
    """

    def __init__(self, links: Links, habits: Any) -> None:
        self._links = links if isinstance(links, ElasticLinks) else None
        self.habits, self._steps, self._losses = habits, 0, -1
        self._parted: dict[str, int] = {}
        self._rounds = weakref.WeakValueDictionary[int, Rounds]()
        self._holders: dict[str, tuple[weakref.WeakMethod[Any], weakref.WeakMethod[Any]]] = {}
        # Until a newcomer's first step: each holder's state, and the neighbour that they came from.
        self._states: dict[str, Any] = {}
        self._donor = -1
        self._weight: float | None = None

    @property
    def epoch(self) -> int:
        return 0 if self._links is None else self._links.transport.epoch

    def is_due(self) -> bool:
        return self._links is not None and self._links.transport.regroup_is_due()

    def watch(self, channel: int, rounds: Rounds) -> None:
        """Have a channel's round ended before each regrouping."""
        if self._links is not None:
            self._rounds[channel] = rounds

    def enrol(self, key: str, give: Callable[[], Any], take: Callable[[Handover], None]) -> None:
        """Have two methods called in each regrouping, while their object lives."""
        if self._links is not None:
            self._holders[key] = weakref.WeakMethod(give), weakref.WeakMethod(take)

    def count_step(self) -> None:
        if self._links is None:
            return
        self._links.alone, self._states = False, {}
        if (losses := len(self._links.transport.membership.lost)) != self._losses:
            away = set(range(self._links.graphs.size)).difference(self._links.reachable())
            # Ranks that were never together have no weights in common.
            self._parted = dict.fromkeys(map(str, away), self._steps or -1) | self._parted
        self._steps, self._losses = self._steps + 1, losses

    def join(self) -> None:
        """If this rank has come to a running job, wait until it has a neighbour's state."""
        if self._links is None or not (transport := self._links.transport).newcomer:
            return
        deadline = time.monotonic() + transport.timeout
        while transport.newcomer:
            if not transport.wait_for_offers(deadline):
                raise transport.abort(
                    f"rank {transport.rank} has found a running job, but no neighbour took it in "
                    f"within {transport.timeout:g} s. They have ended, take no steps, or cannot be "
                    "reached, which the log then explains."
                )
            self.run()

    def hand_over(self, key: str) -> None:
        if take := self._holders[key][1]():
            take(Handover(self._decode(self._states.get(key)), self._weight))

    def run(self) -> None:
        """Every rank calls it before the same step."""
        links = self._links
        assert links is not None
        for _, rounds in sorted(self._rounds.items()):
            rounds.drop_round()
        transport, rank = links.transport, links.transport.rank
        graph, values = links.regroup([self._steps, transport.newcomer, self._parted], _Report)
        reports = {node: _Report(*value) for node, value in values.items()}
        leaders = _leading_part(graph, reports)
        weights = _weights(leaders, reports)
        self._weight = None if weights is None else weights[rank]
        self._parted = {n: at for n, at in self._parted.items() if int(n) not in graph}
        if reports[min(leaders)].newcomer or not self._pass_on_state(graph, leaders):
            transport.drop_all("the job's state did not arrive.")
            self._weight = None
        else:
            for peer, edge in graph[rank].items():
                if edge["new"] and edge.get("stays"):
                    transport.membership.record(_return(rank, peer, leaders, reports, links))
        self._losses = -1
        for key in self._holders:
            self.hand_over(key)

    def _pass_on_state(self, graph: "nx.Graph[int]", leaders: set[int]) -> bool:
        links = self._links
        assert links is not None
        edges = [edge for edge in graph.edges if graph.edges[edge].get("stays")]
        sources = [(-1, leader) for leader in sorted(leaders)]
        tree = nx.bfs_tree(nx.Graph(sorted(edges) + sources), -1, sort_neighbors=sorted)
        (parent,), children = tree.pred[links.transport.rank], list(tree[links.transport.rank])
        if parent < 0:
            if children:
                links.send_bytes(children, from_buffer(_encode(self._state())))
            return True
        if (data := links.receive_bytes(parent)) is None:
            return False
        links.send_bytes(children, data)
        self._donor = parent
        self._steps, self._parted, habits, self._states = self._decode(data)
        self.habits.extend(habit for habit in habits if habit not in self.habits)
        links.transport.settle()
        return True

    def _state(self) -> list[Any]:
        """Each holder's state is encoded by itself, since a newcomer has yet to make the holder."""
        givers = {key: weak() for key, (weak, _) in self._holders.items()}
        states = {key: from_buffer(_encode(give())) for key, give in givers.items() if give}
        return [self._steps, self._parted, list(self.habits), states]

    def _decode(self, data: torch.Tensor | None) -> Any:
        if data is None:
            return None
        assert self._links is not None
        try:
            return torch.load(io.BytesIO(data.numpy().data), map_location="cpu", weights_only=True)
        except Exception as error:  # torch.load has no error of its own.
            flaw = "its state is damaged, or holds what torch.load(weights_only=True) refuses."
            raise self._links.abort(
                malformed(self._donor, self._links.transport.rank, flaw)
            ) from error


def _encode(state: Any) -> bytes:
    """A state that cannot be saved is the receiver's error, and does not stop the job."""
    try:
        torch.save(state, file := io.BytesIO())
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        return str(error).encode()
    return file.getvalue()


def _leading_part(graph: "nx.Graph[int]", reports: dict[int, _Report]) -> set[int]:
    together = nx.subgraph_view(graph, filter_edge=lambda a, b: not graph.edges[a, b]["new"])

    def claim(part: set[int]) -> tuple[bool, int, int]:
        return not reports[min(part)].newcomer, sum(reports[n].steps for n in part), -min(part)

    return max(nx.connected_components(together), key=claim)


def _weights(leaders: set[int], reports: dict[int, _Report]) -> dict[int, float] | None:
    """Each node's steps since the parts lost touch, if those of the followers matter."""
    since = {
        node: report.parted.get(str(min(leaders)), -1)
        for node, report in reports.items()
        if node not in leaders
    }
    if not (since := {node: at for node, at in since.items() if at >= 0}):
        return None
    since |= dict.fromkeys(leaders, min(since.values()))
    work = {node: max(0, r.steps - since.get(node, r.steps)) for node, r in reports.items()}
    total = sum(work.values())
    if total - sum(work[node] for node in leaders) <= _NEGLIGIBLE * total:
        return None
    return {node: steps / total for node, steps in work.items()}


def _return(
    rank: int, peer: int, leaders: set[int], reports: dict[int, _Report], links: ElasticLinks
) -> str:
    if reports[rank].newcomer:
        return f"rank {rank} has joined the running job, beside rank {peer}."
    if reports[peer].newcomer:
        reason = "it was started again, or late"
    elif peer not in links.transport.membership.graphs.possible_neighbours(rank):
        reason = "a bridge closes a gap in the graph"
    elif {rank, peer} <= leaders:
        reason = "their link works again"
    else:
        reason = "they had been cut off from each other, and go on together"
    return f"rank {rank} is connected with rank {peer}: {reason}."
