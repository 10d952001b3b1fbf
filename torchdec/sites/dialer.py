"""Making links between sites: directly if an end listens, or else through a node that does."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import ExitStack
from typing import cast

from torchdec.sites.arguments import Address
from torchdec.sites.calling import call
from torchdec.sites.credentials import Credentials
from torchdec.sites.link import StreamLink
from torchdec.sites.listener import WAITING, Edge, Listener
from torchdec.sites.streams import ANSWER, Tls, Unproved, first_of, spawn, within
from torchdec.transport import Dialer, Link

_log = logging.getLogger("torchdec")
# The seconds that a direct connection gets before a relay is tried too, and between two attempts.
_HEAD_START, _PAUSE = 3.0, 0.3
# With Linux's usual buffers, a connection carries 1 Gbit/s over a round trip of so many seconds.
_ONE_STREAM, _MOST_STREAMS = 0.016, 8


class SiteDialer(Dialer):
    """Both ends of a wanted edge wait for each other at every listening node.

    Where they meet first, the lower one says that the link is to be there.

    Attributes:
        starting: Whether the links are the job's first, which only those who start with it get.
        troubles: The last error on the way to each peer, for the user.
    """

    def __init__(
        self,
        name: str,
        node: int,
        credentials: Credentials,
        listener: Listener | None,
        addresses: Callable[[], Mapping[int, Address]],
        newcomer: bool,
    ) -> None:
        """Only ends with the same `name` meet. `addresses` gives the listening nodes so far."""
        super().__init__(newcomer)
        self._name, self._node, self._credentials = name, node, credentials
        self._listener, self._addresses = listener, addresses
        self._attempts: dict[int, Future[None]] = {}
        self.starting, self.troubles = not newcomer, dict[int, str]()

    def want(self, peers: set[int]) -> None:
        with self._lock:
            super().want(peers)
            for peer in self._attempts.keys() - self._wanted:
                self._attempts.pop(peer).cancel()

    def take(self) -> dict[int, Link]:
        with self._lock:
            self.want(set())
            return super().take()

    def _dial(self, peer: int) -> None:
        if peer not in self._attempts:
            self._attempts[peer] = spawn(self._reach(peer))

    async def _reach(self, peer: int) -> None:
        link, choosing = None, asyncio.Lock()
        while link is None:
            places = dict(self._addresses())
            near = places.keys() & {self._node, peer}
            pauses = {place: _HEAD_START * bool(near and place not in near) for place in places}
            attempts = (self._try(peer, place, pause, choosing) for place, pause in pauses.items())
            link = await first_of(self._until_news(places), *attempts)
        with self._lock:
            self._attempts.pop(peer, None)
            self._offer(peer, link, time.monotonic())

    async def _until_news(self, places: Mapping[int, Address]) -> None:
        while self._addresses() == places:
            await asyncio.sleep(_PAUSE)

    async def _try(self, peer: int, place: int, pause: float, choosing: asyncio.Lock) -> StreamLink:
        while True:
            await asyncio.sleep(pause)
            try:
                with ExitStack() as unused:
                    link = await self._link(peer, place, choosing, unused)
                    unused.pop_all()
                    return link
            except OSError as error:
                self.troubles[peer], pause = f"node {place} or node {peer} {error}", _PAUSE

    async def _link(
        self, peer: int, place: int, choosing: asyncio.Lock, unused: ExitStack
    ) -> StreamLink:
        stream = await self._meet(Edge(self._name, self._node, peer), place, unused)
        if self._node < peer:
            began = time.monotonic()
            stream.say(self.outside)
            self._welcome(peer, await stream.hear(bool))
            round_trip = time.monotonic() - began
            await choosing.acquire()
            unused.callback(choosing.release)
            count, name = math.ceil(round_trip / _ONE_STREAM), secrets.token_hex(8)
            stream.say([count, name, round_trip])
        else:
            self._welcome(peer, await stream.hear(bool))
            stream.say(self.outside)
            count, name, round_trip = await stream.hear(tuple[int, str, float])
        edges = (Edge(f"{name} {i}", self._node, peer) for i in range(1, min(count, _MOST_STREAMS)))
        more = asyncio.gather(
            *(self._meet(e, place, unused) for e in edges), return_exceptions=True
        )
        for other in (others := await within(2 * ANSWER, more)):
            if isinstance(other, BaseException):
                raise other
        relay = None if place in (self._node, peer) else place
        way = "directly" if relay is None else f"through node {relay}"
        _log.info("node %d is linked with node %d, %s.", self._node, peer, way)
        return StreamLink([stream, *cast(list[Tls], others)], round_trip, relay)

    def _welcome(self, peer: int, newcomer: bool) -> None:
        if (self.outside or self.starting) if newcomer else peer in self.distrusted:
            raise ConnectionError("cannot be taken in now")

    async def _meet(self, edge: Edge, place: int, unused: ExitStack) -> Tls:
        """A stream on which the peer has proved itself."""
        if place == self._node and self._listener is not None:
            stream = cast(Tls, await self._listener.meet(edge))
            unused.callback(stream.close)
            stream.say("direct")
            return stream
        stream = await call(self._addresses()[place], self._credentials)
        unused.callback(stream.close)
        stream.say(["edge", [edge.name, edge.peer]])
        if await stream.hear(str, WAITING + ANSWER) != "direct":
            inner = Tls(stream, self._credentials, accepting=self._node < edge.peer)
            stream = await within(ANSWER, inner.handshake())
            # Or the relay could swap two streams between the same nodes.
            stream.say(edge.name)
            if await stream.hear(str) != edge.name:
                raise Unproved("has joined the ends of different edges")
        if stream.node != edge.peer:
            raise Unproved(f"has the certificate of node {stream.node}")
        return stream
