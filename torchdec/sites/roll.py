"""The rendezvous: which sites are there, which of them listen, and whether the job has begun."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

from torchdec.coordination import fits, require_same
from torchdec.sites.arguments import Address, Arguments
from torchdec.sites.calling import UnknownName, call
from torchdec.sites.credentials import Credentials
from torchdec.sites.frames import ProtocolError
from torchdec.sites.listener import Listener
from torchdec.sites.streams import KEEP_ALIVE, Tls, Unproved, spawn, within

_log = logging.getLogger("torchdec")
# Seconds between two calls to a node that does not answer.
_PAUSE = 0.5
# Seconds for a site to show that it is still there, when another claims its number.
_PROBE = 3.0
# Seconds that node 0 waits for more sites once it has enough. A running job calls it sooner.
_GRACE = 6.0
_TAKEN = "two sites have the number"


class Job(NamedTuple):
    """What node 0 has announced at the start.

    Attributes:
        network: The number of networks that each process has opened before this one.
        starters: By node, the token of the process that has started; or "", if none has.
        ranks: The number of each site's ranks. An absent one counts as the largest.
        listeners: The nodes that listened then.
    """

    network: int
    starters: list[str]
    ranks: list[int]
    listeners: list[int]


class _Hello(NamedTuple):
    """`token` is new in each process. `job` is the one whose state it holds, if any."""

    token: str
    ranks: int
    listen: Address | None
    waiting: bool
    job: Job | None


class _Visit(NamedTuple):
    stream: Tls
    hello: _Hello
    answered: asyncio.Event


class Refusal(ConnectionError):
    """Its words follow the address of the node that has refused."""


class Roll:
    """Each node stays connected to each listening one, which keeps telling it what it knows.

    Only the event loop's thread calls it. Others may read its attributes.

    Attributes:
        job: The job, once it has begun with this process or can be joined by it.
        addresses: Those of the listening nodes.
        troubles: Why a listening node cannot be reached, for each address that cannot.
        present: The nodes that wait at the hub.
        has_state: Whether this process has the job's state, and can hand it on.
        on_replaced: Is called if another process has taken this node's place in the job.
    """

    def __init__(
        self,
        number: int,
        arguments: Arguments,
        credentials: Credentials,
        setup: dict[str, str],
        ranks: int,
        fewest: int | None,
    ) -> None:
        """`number` counts this process's networks. The job starts with the `fewest` nodes."""
        self._service, self._arguments, self._credentials = f"roll {number}", arguments, credentials
        self._number = number
        self._node, self._setup, self._ranks, self._fewest = arguments.node, setup, ranks, fewest
        self._tolerant, self.token = setup["on_failure"] == "continue", secrets.token_hex(8)
        self.job: Job | None = None
        self.addresses = {} if arguments.listen is None else {self._node: arguments.listen}
        self.troubles: dict[Address, OSError] = {}
        self.present, self.began = [self._node], time.monotonic()
        self.has_state: Callable[[], bool] = lambda: False
        self.on_replaced: Callable[[], None] = lambda: None
        # The hubs' addresses, but for those that have turned out to be this node's own.
        self._hubs = arguments.hubs
        self._visits: dict[int, _Visit] = {}
        self._calls: dict[Address, Future[None]] = {}
        # The nodes whose addresses this one has tried itself, and so trusts above hearsay.
        self._known = set(self.addresses)

    async def run(self, listener: Listener | None) -> None:
        """Until it is cancelled."""
        if listener is not None:
            self._listener, listener.services[self._service] = listener, self._host
        try:
            for address in self._arguments.hubs:
                self._call(address)
            while True:
                await asyncio.sleep(KEEP_ALIVE if self.job else _PAUSE)
                self._announce()
        finally:
            if listener is not None:
                del listener.services[self._service]
            for task in self._calls.values():
                task.cancel()
            for visit in self._visits.values():
                visit.stream.close(flush=True)

    def _hello(self) -> _Hello:
        job = self.job if self.has_state() else None
        return _Hello(self.token, self._ranks, self._arguments.listen, self.job is None, job)

    def _call(self, address: Address) -> None:
        if address not in self._calls:
            self._calls[address] = spawn(self._keep_calling(address))

    async def _keep_calling(self, address: Address) -> None:
        """A node also calls its own address, where it may find a second site with its number."""
        while self.job is None or self._tolerant:
            try:
                stream = await call(address, self._credentials)
                try:
                    return await self._visit(stream, address)
                finally:
                    stream.close()
            except OSError as error:
                known = isinstance(self.troubles.get(address), Refusal)
                if self.job and isinstance(error, Refusal) and not known:
                    _log.warning("%s %s", address, error)
                    if _TAKEN in str(error):
                        self.on_replaced()
                self.troubles = self.troubles | {address: error}
            if self.job and address == self._arguments.hubs[0] and self._node == 0:
                return None
            await asyncio.sleep(_PAUSE)
        return None

    async def _visit(self, stream: Tls, address: Address) -> None:
        stream.say([self._service, [self._setup, self._hello()]])
        shape = tuple[list[tuple[int, Address]], list[int], Job | None] | str | None
        while (news := await stream.hear(shape, 3 * KEEP_ALIVE)) is not None:
            if isinstance(news, str):
                raise Refusal(f"has refused node {self._node}: {news}")
            stream.say(None)
            addresses, present, job = news
            self.troubles = {a: error for a, error in self.troubles.items() if a != address}
            self.present = present if stream.node == 0 else self.present
            if stream.node not in self._known:
                self._known.add(stream.node)
                self.addresses = self.addresses | {stream.node: address}
            for node, theirs in addresses:
                if node != stream.node and node not in self.addresses:
                    self._note_listener(node, Address(*theirs))
            self._note_job(job)
        self._hubs = [hub for hub in self._hubs if hub != address] or self._hubs

    def _note_listener(self, node: int, address: Address) -> None:
        if address.host and node < self._arguments.nodes:
            self.addresses = self.addresses | {node: address}
            self._call(address)

    def _note_job(self, job: Any) -> None:
        """Without `"continue"`, a job that runs already is about to fail, and to start again."""
        if job is None or self.job is not None:
            return
        if not len(job[1]) == len(job[2]) == self._arguments.nodes:
            raise ProtocolError("has announced a job of another size")
        if self._tolerant or self.token in job[1]:
            self.job = Job(*job)
            self._announce()

    async def _host(self, stream: Tls, request: Any) -> None:
        node, who = stream.node, f"node {stream.node} from {stream.host}"
        try:
            if (hello := await self._admit(stream, request)).token == self.token:
                return stream.say(None)
        except ValueError as error:
            self._listener.log_refusal(who, f"was told that {str(error).rstrip('.')}")
            return stream.say(str(error))
        if node in self._visits:
            self._visits[node].stream.close()
        self._visits[node] = visit = _Visit(stream, hello, asyncio.Event())
        _log.info("%s has joined, with %d rank%s.", who, hello.ranks, "s" * (hello.ranks > 1))
        try:
            if hello.listen is not None and node not in self._known:
                self._note_listener(node, Address(hello.listen[0] or stream.host, hello.listen[1]))
            self._note_job(hello.job)
            self._announce()
            while True:
                await stream.hear(type(None), 3 * KEEP_ALIVE)
                visit.answered.set()
        finally:
            visit.answered.set()
            if self._visits.get(node) is visit:
                del self._visits[node]
                _log.info("%s has left.", who)

    async def _admit(self, stream: Tls, request: Any) -> _Hello:
        node, nodes = stream.node, self._arguments.nodes
        if not fits(request, tuple[dict[str, str], Any]):
            raise ValueError("its request is malformed, or of another version of torchdec.")
        if node >= nodes:
            raise ValueError(f"it is beyond the job's nodes={nodes}, which are numbered from 0.")
        require_same(request[0], f"node {node}", self._setup, f"node {self._node}")
        if not fits(request[1], _Hello) or (hello := _Hello(*request[1])).ranks < 1:
            raise ValueError("its request is malformed.")
        if (old := self._visits.get(node)) and old.hello.token != hello.token:
            old.answered.clear()
            self._announce()
            with suppress(TimeoutError):
                await within(_PROBE, old.answered.wait())
            if self._visits.get(node) is old and old.answered.is_set():
                raise _taken(node, f"at {old.stream.host}")
        if node == self._node and hello.token != self.token:
            raise _taken(node, "the one that listens there")
        return hello

    def _announce(self) -> None:
        """Tell the visitors what is known. Node 0 first starts the job, if it can."""
        waiting = {node: v.hello for node, v in self._visits.items() if v.hello.waiting}
        waiting[self._node] = self._hello()
        if self._node == 0 and self.job is None:
            self.present, nodes = sorted(waiting), range(self._arguments.nodes)
            late = self._fewest is not None and time.monotonic() > self.began + _GRACE
            if len(waiting) >= (self._fewest or 0 if late else len(nodes)):
                largest = max(hello.ranks for hello in waiting.values())
                absent = _Hello("", largest, None, False, None)
                tokens, ranks, *_ = zip(*(waiting.get(node, absent) for node in nodes), strict=True)
                self.job = Job(self._number, [*tokens], [*ranks], sorted(self.addresses))
        for visit in self._visits.values():
            visit.stream.say([list(self.addresses.items()), sorted(waiting), self.job])

    def hopeless(self) -> str | None:
        """Why there is no point in waiting for the job, if so."""
        errors = {address: self.troubles.get(address) for address in self._hubs}
        # Node 0 need not be able to reach its own address.
        kinds = Refusal if self._node == 0 else Refusal | Unproved | UnknownName
        final = [f"the hub at {a} {e}" for a, e in errors.items() if isinstance(e, kinds)]
        refused = any(isinstance(error, Refusal) for error in errors.values())
        return f"{final[0].rstrip('.')}." if refused or len(final) == len(errors) else None

    def why_waiting(self) -> str:
        troubles = self.troubles
        if self._node != 0 and (failing := [hub for hub in self._hubs if hub in troubles]):
            return " ".join(f"The hub at {address} {troubles[address]}." for address in failing)
        if absent := sorted(set(range(self._arguments.nodes)).difference(self.present)):
            return (
                f"The nodes {absent} are not waiting at the hub. They have not been started, say "
                'why they cannot join, or are in a job that lacks on_failure="continue".'
            )
        return 'The hub is in a job already, which lacks on_failure="continue".'


def _taken(node: int, where: str) -> ValueError:
    return ValueError(
        f"{_TAKEN} {node}, and the other is {where}. Give each site a node= or "
        "TORCHDEC_NODE of its own."
    )
