"""Every agreement between ranks is a vote, whose ballots spread from neighbour to neighbour."""

import json
import re
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

from torchdec.coordination.membership import Membership, edge_of
from torchdec.coordination.shapes import fits

# So many steps are remembered, for a waiting rank that must take several optimizers' in order.
_HISTORY = 512
_NEW_GENERATION = ["generation"]
_REQUESTS = re.compile(r"stop|reconfigure|diagnose|step \d+")

Topic: TypeAlias = Literal["gather", "barrier", "step"]


class Ballot(NamedTuple):
    """A rank's JSON value, and the neighbours that it still had when it voted."""

    peers: list[int]
    value: Any


Ballots: TypeAlias = dict[int, Ballot]


class Progress(NamedTuple):
    """The steps and collectives that a rank has begun in this generation.

    Attributes:
        purpose: That of the last collective.
        recent: The optimizers of the last steps; or just one, if they are all the same.
    """

    steps: int
    collectives: int
    rank: int
    purpose: int
    recent: list[int]


class Coordinator:
    """Takes a rank's own events and its neighbours' notices, and passes all news on at once.

    A vote is complete once a rank has the ballot of everyone that the ballots connect it with,
    lost edges left out. Links keep their order, so whoever hears of a lost edge has already heard
    all that crossed it. Ranks that stay connected therefore count the same ballots, whatever fails.

    | topic | a ballot says | who votes |
    | --- | --- | --- |
    | gather | anything | all, at the same place in their programs |
    | barrier | what a rank waits for | all, once they arrive; until then they report each step |
    | step | the changes that a rank proposes | those that have any; one other rank can veto all |

    So in a plain step nothing is sent, and no one waits. Any thread may call any method.

    Attributes:
        peers: The neighbours that have not been lost.
        stop: The number of a signal that some rank has got, or 0. A signal handler may set it.
        requests: What some rank has asked all to propose: to stop, reconfigure, diagnose or step.
    """

    _collectives: int

    def __init__(self, membership: Membership, send: Callable[[list[int], Any], None]) -> None:
        """`send` gives a JSON notice to some peers, without blocking."""
        self.membership, self.rank, self._send = membership, membership.rank, send
        self.peers, self.stop = set(membership.neighbours(self.rank, membership.view.edges)), 0
        self.lock = threading.RLock()
        # The notices of peers that are in the next generation, and the markers that others owe.
        self._ahead: dict[int, list[Any]] = {}
        self._behind: Counter[int] = Counter()
        self._reset()

    @property
    def furthest(self) -> Progress:
        """The most progress that any rank has reported to the next barrier."""
        with self.lock:
            return self._furthest.get(self._concluded["barrier"]) or self._progress()

    @property
    def lagging(self) -> bool:
        return self.furthest[:2] > (self.steps, self._collectives)

    def begin_step(self, optimizer: int, proposals: list[str]) -> None:
        with self.lock:
            self.steps += 1
            self._recent.append(optimizer)
            self._report_progress()
            if proposals:
                self._cast("step", self.steps, proposals)
            self._veto(self.steps)

    def granted(self) -> set[str] | None:
        """After proposals: those that all have made in this step, or `None` until that is known."""
        with self.lock:
            ballots = self._ballots["step", self.steps]
            common = set.intersection(*(set(ballot.value) for ballot in ballots.values()))
            return common if not common or self._is_complete(ballots) else None

    def undo_step(self) -> None:
        with self.lock:
            if self.steps:
                self.steps -= 1
                self._recent.pop()

    def begin_collective(self, purpose: int) -> None:
        with self.lock:
            self._collectives, self._purpose = self._collectives + 1, purpose
            self._report_progress()

    def vote(self, topic: Topic, value: Any) -> None:
        with self.lock:
            if topic == "barrier":
                self._spread_progress(self._concluded[topic], self._progress())
            self._cast(topic, self._concluded[topic], value)

    def voters(self, topic: Topic) -> set[int]:
        with self.lock:
            return set(self._ballots[topic, self._concluded[topic]])

    def is_complete(self, topic: Topic) -> bool:
        with self.lock:
            return self._is_complete(self._ballots[topic, self._concluded[topic]])

    def conclude(self, topic: Topic) -> Ballots:
        """End a complete vote. The ballots are in order of rank."""
        with self.lock:
            number = self._concluded[topic]
            self._concluded[topic] += 1
            if topic == "barrier":
                self._furthest.pop(number)
            return dict(sorted(self._ballots.pop((topic, number)).items()))

    def request(self, name: str, source: int | None = None) -> None:
        with self.lock:
            if name not in self.requests:
                self.requests.add(name)
                self._spread(["request", name, self.stop], source)

    def lose(self, peer: int) -> None:
        """Follow the end of a link. Whatever still comes over it is ignored."""
        with self.lock:
            self.drop(peer)
            self._learn_loss(self.rank, peer, None)

    def drop(self, peer: int) -> None:
        """Follow the end of a link that all know to be unused."""
        with self.lock:
            self.peers = self.peers - {peer}
            self._behind.pop(peer, None)
            self._ahead.pop(peer, None)

    def begin_generation(self, new_peers: Iterable[int]) -> None:
        """Count anew, with more peers. A marker on each link parts the old notices from the new."""
        with self.lock:
            self.peers = self.peers.union(new_peers)
            early, self._ahead = self._ahead, {}
            self._behind.update(self.peers.difference(early))
            self.membership.lost = frozenset()
            self._reset()
            self._spread(_NEW_GENERATION, None)
            for peer, notices in early.items():
                for notice in notices:
                    self.hear(peer, notice)

    def hear(self, peer: int, notice: Any) -> bool:
        """Take a neighbour's notice, and return whether it is well formed."""
        with self.lock:
            if peer in self._ahead:
                self._ahead[peer].append(notice)
            elif self._behind[peer]:
                self._behind[peer] -= notice == _NEW_GENERATION
            elif peer in self.peers:
                return self._take(peer, notice)
            return True

    def _take(self, peer: int, notice: Any) -> bool:
        match notice:
            case ["ballot", str(topic), int(number), rank, peers, value] if (
                fits(peers, list[int])
                and self._are_ranks([rank, *peers])
                and (topic != "step" or fits(value, list[str]))
            ):
                self._count(topic, number, rank, Ballot(peers, value), peer)
            case ["progress", int(barrier), progress] if fits(progress, Progress) and progress[-1]:
                self._spread_progress(barrier, Progress(*progress), peer)
            case ["lost", a, b] if self._are_ranks([a, b]):
                # This rank's own link may still have messages to deliver, so only `lose` ends it.
                if self.rank not in (a, b):
                    self._learn_loss(a, b, peer)
            case ["request", str(name), int(number)] if _REQUESTS.fullmatch(name):
                self.stop = self.stop or number
                self.request(name, peer)
            case ["generation"]:
                self._ahead[peer] = []
            case _:
                return False
        return True

    def _reset(self) -> None:
        self.steps = self._collectives = self._purpose = 0
        self.requests: set[str] = set()
        self._recent: deque[int] = deque(maxlen=_HISTORY)
        self._concluded: Counter[str] = Counter()
        self._ballots: defaultdict[tuple[str, int], Ballots] = defaultdict(dict)
        self._furthest: dict[int, Progress] = {}

    def _are_ranks(self, values: list[Any]) -> bool:
        return all(type(value) is int and 0 <= value < self.membership.size for value in values)

    def _spread(self, notice: list[Any], source: int | None) -> None:
        self._send(sorted(self.peers - {source}), notice)

    def _cast(self, topic: str, number: int, value: Any) -> None:
        # This rank counts the very value that the others get.
        ballot = Ballot(sorted(self.peers), json.loads(json.dumps(value)))
        self._count(topic, number, self.rank, ballot, None)

    def _count(
        self, topic: str, number: int, rank: int, ballot: Ballot, source: int | None
    ) -> None:
        if number >= self._concluded[topic] and rank not in self._ballots[topic, number]:
            self._ballots[topic, number][rank] = ballot
            self._spread(["ballot", topic, number, rank, *ballot], source)
            if topic == "step":
                self._veto(number)
            elif topic == "barrier":
                self._report_progress()

    def _veto(self, step: int) -> None:
        """If this rank has begun that step without proposals, and no one has vetoed it yet."""
        ballots = self._ballots.get(("step", step))
        if ballots and step <= self.steps and all(ballot.value for ballot in ballots.values()):
            self._cast("step", step, [])

    def _is_complete(self, ballots: Ballots) -> bool:
        found, lost = [self.rank], self.membership.lost
        for rank in found:
            if rank not in ballots:
                return False
            fresh = set(ballots[rank].peers).difference(found)
            found += [peer for peer in fresh if edge_of(rank, peer) not in lost]
        return True

    def _progress(self) -> Progress:
        recent = (
            list(self._recent) if len(set(self._recent)) > 1 else [max(self._recent, default=0)]
        )
        return Progress(self.steps, self._collectives, self.rank, self._purpose, recent)

    def _report_progress(self) -> None:
        if self._ballots.get(("barrier", number := self._concluded["barrier"])):
            self._spread_progress(number, self._progress())

    def _spread_progress(self, barrier: int, progress: Progress, source: int | None = None) -> None:
        known = self._furthest.get(barrier)
        if barrier >= self._concluded["barrier"] and (known is None or progress[:2] > known[:2]):
            self._furthest[barrier] = progress
            self._spread(["progress", barrier, progress], source)

    def _learn_loss(self, a: int, b: int, source: int | None) -> None:
        if edge_of(a, b) not in self.membership.lost:
            self.membership.lost |= {edge_of(a, b)}
            self._spread(["lost", a, b], source)
