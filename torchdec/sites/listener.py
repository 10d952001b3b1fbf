"""A node's open port. It admits those who prove themselves, and relays between them."""

import asyncio
import errno
import logging
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torchdec.sites.arguments import Address
from torchdec.sites.credentials import Credentials
from torchdec.sites.frames import PIECE
from torchdec.sites.streams import ANSWER, KEEP_ALIVE, Stream, Tcp, Tls, first_of, within

_log = logging.getLogger("torchdec")
# So many callers may be unproved at once, and so many more for each node of the job.
_STRANGERS, _FOR_EACH_NODE = 128, 16
# The seconds between two handshakes, which leaves most of the processor to the job.
_PACE = 0.004
# So many refusals are logged in a minute. The rest are counted.
_REFUSALS = 10
# The seconds that an edge's end waits for the other, before it calls again.
WAITING = 2 * KEEP_ALIVE


class Edge(NamedTuple):
    """One end's request for a connection. `name` tells apart those between the same two nodes."""

    name: str
    node: int
    peer: int


class Listener:
    """A caller first names a service: `"edge"`, or one of `services`.

    Attributes:
        services: What serves a proved caller, given its request. The stream is closed after that.
    """

    def __init__(
        self, address: Address, credentials: Credentials, nodes: int, timeout: float
    ) -> None:
        self.services: dict[str, Callable[[Tls, Any], Awaitable[None]]] = {}
        self._credentials, self._patience = credentials, 2 * max(timeout, WAITING)
        self._relays, self._relayed_at = 0, 0.0
        self._socket, self._room = _bind(address), _STRANGERS + _FOR_EACH_NODE * nodes
        # The callers that have yet to prove themselves, oldest first, and whether each has spoken.
        self._strangers: dict[Tcp, bool] = {}
        self._waiting: dict[Edge, tuple[Tls | None, asyncio.Future[Tls | None]]] = {}
        self._callers: dict[Tcp, object] = {}
        self._refusals, self._minute = 0, time.monotonic()

    @property
    def relaying(self) -> bool:
        """Whether other nodes still use links through this one."""
        return self._relays > 0 and time.monotonic() < self._relayed_at + WAITING

    async def open(self) -> None:
        self._turn = asyncio.Lock()
        self._server = await asyncio.start_server(self._serve, sock=self._socket, limit=PIECE)

    async def close(self) -> None:
        # A forked worker would keep the port.
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._server.close()
        for tcp in list(self._callers):
            tcp.close()
        for _, future in self._waiting.values():
            if not future.done():
                future.set_exception(ConnectionError("has closed its port"))

    async def meet(self, edge: Edge, stream: Tls | None = None) -> Tls | None:
        """Wait for an edge's other end, and return its stream. An end in this process has none."""
        other, future = self._waiting.pop(Edge(edge.name, edge.peer, edge.node), (None, None))
        if future is not None and not future.done():
            future.set_result(stream)
            return other
        self._waiting[edge] = own = stream, asyncio.get_running_loop().create_future()
        try:
            return await within(WAITING, own[1])
        finally:
            if self._waiting.get(edge) is own:
                del self._waiting[edge]

    def log_refusal(self, who: str, cause: object) -> None:
        if (now := time.monotonic()) > self._minute + 60:
            if self._refusals > _REFUSALS:
                _log.warning("refused %d more callers.", self._refusals - _REFUSALS)
            self._refusals, self._minute = 0, now
        self._refusals += 1
        if self._refusals <= _REFUSALS:
            _log.warning("refused %s, which %s.", who, cause)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        tcp, kept = Tcp(reader, writer), False
        self._callers[tcp] = asyncio.current_task()
        try:
            try:
                stream = await within(ANSWER, self._admit(tcp))
                service, request = await stream.hear(tuple[str, Any])
            except OSError as error:
                # A member that has found a quicker way hangs up too.
                if type(error) not in (ConnectionError, ConnectionResetError):
                    self.log_refusal(f"a caller from {tcp.host}", error)
                return
            if service == "edge":
                kept = await self._join(stream, request)
            elif service in self.services:
                await self.services[service](stream, request)
        except OSError:
            pass
        finally:
            del self._callers[tcp]
            if not kept:
                tcp.close(flush=True)

    async def _admit(self, tcp: Tcp) -> Tls:
        if len(self._strangers) >= self._room:
            hosts = Counter(each.host for each in self._strangers)
            # The oldest goes, of the host that has the most; a silent one, if that has any.
            evicted = max(self._strangers, key=lambda s: (hosts[s.host], not self._strangers[s]))
            del self._strangers[evicted]
            evicted.close()
            self.log_refusal(f"a caller from {evicted.host}", "was one too many to wait for")
        self._strangers[tcp] = False
        try:
            await tcp.peek()
            if tcp in self._strangers:
                self._strangers[tcp] = True
                with tcp.paused():
                    await first_of(self._take_turn(), tcp.closed.wait())
            if tcp.closed.is_set():
                raise ConnectionError("was turned away")
            return await Tls(tcp, self._credentials, accepting=True).handshake()
        finally:
            self._strangers.pop(tcp, None)

    async def _take_turn(self) -> None:
        async with self._turn:
            await asyncio.sleep(_PACE)

    async def _join(self, stream: Tls, request: Any) -> bool:
        """Serve an edge's end, and return whether this process has taken the stream for itself."""
        match request:
            case [str(name), int(peer)] if peer != stream.node:
                other = await self.meet(Edge(name, stream.node, peer), stream)
            case _:
                return False
        if other is not None:
            other.say("relayed")
            await self._relay(stream, other)
        return other is None

    async def _relay(self, source: Stream, target: Stream) -> None:
        """The two ends have a TLS session of their own inside, so these bytes are ciphertext."""

        async def pass_on() -> None:
            target.write(await source.read())
            self._relayed_at = time.monotonic()
            await target.drain()

        self._relays += 1
        try:
            while True:
                await within(self._patience, pass_on())
        finally:
            self._relays -= 1
            target.close(flush=True)


def _bind(address: Address) -> socket.socket:
    """On all interfaces, since the address that others dial may be a router's."""
    host, dual = address.host, not address.is_loopback and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if dual or (address.is_loopback and ":" in host) else socket.AF_INET
    place = host if address.is_loopback else "", address.port
    try:
        return socket.create_server(place, family=family, dualstack_ipv6=dual)
    except PermissionError:
        cure = "Ports below 1024 need privileges. Forward it to a higher one, and give that listen="
    except OSError as error:
        cure = str(error.strerror)
        if error.errno == errno.EADDRINUSE:
            cure = "It is in use, by another program or by a second site with this node's number"
    raise OSError(f"cannot listen on port {address.port}. {cure}.")
