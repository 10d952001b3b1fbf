"""A node of several ranks. The first talks to other nodes, and the rest follow what it hears."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

from torchdec.coordination import View
from torchdec.network.encoding import decode, encode
from torchdec.network.masks import Signer
from torchdec.transport import Companion, Transport

T = TypeVar("T")
# An optimizer's notes and tags count up from zero.
_TOPIC = _TAG = -100
_OUTSIDE = "between the sites, "


class Site(Companion):
    """All ranks of a site run the same code, as the same node, on the same gradients.

    Only the leader has links to other nodes. Whatever depends on those it `share`s, so the others
    take its very steps, whatever fails outside. Ranks that each hold a shard are `apart` instead:
    each has links of its own. A process that is a node by itself has a site that does nothing.

    Attributes:
        transport: The links between the site's ranks, if it has several.
        ranks: The number of each site's ranks, in a job with a hub.
        late: Whether the job was running when this site came.
        signer: Ties texts to this node, in a job with a hub.
        open_links: Gives a rank links of its own.
        on_close: Is called with the seconds that closing may take.
    """

    outer: Transport
    signer: Signer | None = None

    def __init__(self, transport: Transport | None = None, group: Any = None) -> None:
        self.transport, self._group = transport, group
        self._inside = transport or Transport.alone()
        self.rank, self.size = self._inside.rank, self._inside.membership.size
        self.ranks: list[int] = []
        self.late = self.apart = False
        self.open_links: Callable[[], None] = lambda: None
        self.on_close: Callable[[float], None] = lambda seconds: None
        self._joint: dict[str, Callable[..., object]] = {}
        # What the leader is doing by itself, if anything; and what it has last said of the job.
        self._leading: str | None = None
        self._told: object = None
        if transport is not None:
            transport.notes[_TOPIC] = deque()
            transport.vote("gather", None)
            transport.companion = _Outwards(self)

    @property
    def replicated(self) -> bool:
        return self.size > 1 and not self.apart

    @property
    def follows(self) -> bool:
        return self.replicated and self.rank > 0

    def share(self, doing: str, job: Callable[[], T], tensors: Sequence[Tensor] = ()) -> T:
        """Only the leader does the job. All get its JSON result, and its contiguous tensors."""
        if not self.replicated or self._leading is not None:
            return job()
        doing += f" ({sum(tensor.nbytes for tensor in tensors)} bytes)" * bool(tensors)
        if self.follows:
            result = self._follow(doing)
        else:
            with self._as_leader(doing):
                result = job()
            self._tell(doing, None, result)
        if messages := [(peer, t) for t in tensors for peer in self._inside.peers if t.numel()]:
            self._inside.post(*((messages, []) if self.follows else ([], messages)), _TAG)()
        return result

    def copy(self, state: Callable[[], Any]) -> Any:
        """The leader's state, which may hold tensors."""
        data = encode(None if self.follows else state())
        length = self.share("copying a state", data.numel)
        data = data.new_empty(length) if self.follows else data
        self.share("copying a state", lambda: None, [data])
        return decode(data, may_unpickle=True)

    def joint(self, name: str, function: Callable[..., object]) -> Callable[..., None]:
        """For a leader's job: a function of JSON values that all ranks run when it calls it."""

        def call(*arguments: Any) -> None:
            if self._leading is not None:
                self._tell(self._leading, name, arguments)
            with self._as_leader(None):
                function(*arguments)

        self._joint[name] = function
        return call

    def gather(self, value: Any) -> list[Any]:
        """The JSON value of each of the site's ranks."""
        if self.size == 1:
            return [value]
        return [ballot.value for ballot in self._inside.vote("gather", value).values()]

    def average(self, x: Tensor) -> None:
        """Over the site's ranks, by its process group."""
        try:
            dist.all_reduce(x.div_(self.size), group=self._group)
        except RuntimeError as error:
            # A rank that has said why it left explains more, and comes first.
            raise self._inside.abort(str(error)) from error

    def pass_on_signal(self) -> None:
        """Let the leader know of one that this rank has got."""
        if self.replicated:
            inner, outer = self._inside.coordinator, self.outer.coordinator
            inner.stop = outer.stop = inner.stop or outer.stop
            if inner.stop:
                inner.request("stop")

    def beat(self, now: float, moved: float) -> None:
        self._inside.beat(now, moved)

    def abort(self, cause: str) -> str:
        self._inside.abort(_OUTSIDE + cause)
        return cause

    def close(self, patient: bool, seconds: float) -> None:
        self._inside.close(patient)
        self.on_close(seconds)

    @contextmanager
    def _as_leader(self, doing: str | None) -> Iterator[None]:
        before, self._leading = self._leading, doing
        try:
            yield
        finally:
            self._leading = before

    def _tell(self, doing: str, joint: str | None, value: Any) -> None:
        membership, stop = self.outer.membership, self.outer.coordinator.stop
        state = membership.view, membership.bridges, sorted(membership.lost), stop
        news, self._told = None if state == self._told else state, state
        self._inside.check_open()
        self._inside.send_note(_TOPIC, [doing, joint, value, news])

    def _follow(self, doing: str) -> Any:
        notes = self._inside.notes[_TOPIC]
        while True:
            self._inside.wait(partial(bool, notes))
            theirs, joint, value, news = notes.popleft()[1]
            if theirs != doing:
                raise self._inside.abort(
                    f"rank {self.rank} is {doing}, while rank 0 is {theirs}. A site's ranks must "
                    "make the same calls and take the same steps, as under DDP."
                )
            if news is not None:
                self._note(*news)
            if joint is None:
                return value
            self._joint[joint](*value)

    def _note(self, view: list[Any], bridges: Any, lost: Any, stop: int) -> None:
        membership, coordinator = self.outer.membership, self.outer.coordinator
        edges, bridges, lost = ([(a, b) for a, b in each] for each in (view[2], bridges, lost))
        membership.view, membership.bridges = View(view[0], view[1], edges), bridges
        membership.lost, coordinator.stop = frozenset(lost), stop or coordinator.stop


class _Outwards(Companion):
    """A failure of the site's own links ends its part in the job."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def abort(self, cause: str) -> str:
        outer = self._site.outer
        return str(outer.abort(f"inside node {outer.rank}, " * (_OUTSIDE not in cause) + cause))
