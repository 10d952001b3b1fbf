"""A site's way into a job: its port if it has one, the rendezvous, and then its links."""

import itertools
import logging
import os
import time
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import wait
from contextlib import suppress
from importlib import metadata

from torchdec.sites.arguments import Address, Arguments
from torchdec.sites.credentials import Credentials
from torchdec.sites.dialer import SiteDialer
from torchdec.sites.link import StreamLink
from torchdec.sites.listener import Listener
from torchdec.sites.roll import Job, Roll
from torchdec.sites.signatures import Signatures
from torchdec.sites.streams import spawn, start
from torchdec.transport import BRIEFLY, Dialer, Link

_log = logging.getLogger("torchdec")
# It rises with every change to what travels between sites.
PROTOCOL = 3
# The seconds after which a wait is explained, and for the port of a killed site to become free.
_EXPLAIN, _PORT_PATIENCE = 5.0, 8.0
# The seconds that a job which outlives lost peers waits for its first links.
_LINKING = 30.0

# The networks of a process share its port. A site that runs the script again counts the same.
_numbers = itertools.count()
_listeners: dict[Address, Listener] = {}
_users: Counter[Address] = Counter()


class Entry:
    """Attributes: `meanwhile`, which is called often during any wait; `signer`, if any."""

    def __init__(
        self, arguments: Arguments, secret: str | bytes | None, timeout: float, tolerant: bool
    ) -> None:
        self._arguments, self._node, self._timeout = arguments, arguments.node, timeout
        self._tolerant, self.meanwhile = tolerant, lambda: None
        self._credentials = Credentials(arguments.node, secret, arguments.certificates)
        self.signer = Signatures(arguments.certificates) if arguments.certificates else None
        self._listener: Listener | None = None
        self._roll: Roll | None = None
        self._addresses: Mapping[int, Address] = {}

    @property
    def addresses(self) -> Mapping[int, Address]:
        """Those of the listening nodes."""
        return self._addresses if self._roll is None else self._roll.addresses

    def enter(self, setup: dict[str, str], ranks: int, fewest: int | None) -> tuple[Job, bool]:
        """Wait for the job, and return it and whether it was running already."""
        arguments, setup = self._arguments, {"their version of torchdec": _version()} | setup
        setup["nodes"] = str(arguments.nodes)
        if arguments.listen is not None:
            self._listen(arguments.listen)
        self._roll = roll = Roll(next(_numbers), arguments, self._credentials, setup, ranks, fewest)
        self._running = spawn(roll.run(self._listener))
        self._wait(lambda: bool(roll.job or roll.hopeless()), "the job", roll.why_waiting)
        if roll.job is None:
            raise ValueError(roll.hopeless())
        return roll.job, roll.token not in roll.job.starters

    def follow(self, addresses: dict[int, Address]) -> None:
        """In place of `enter`, for another rank of a site whose leader has entered."""
        if (own := addresses.get(self._node)) and not own.is_loopback:
            addresses[self._node] = own._replace(host=os.environ.get("MASTER_ADDR", "localhost"))
        self._addresses = addresses

    def open_links(
        self, name: str, peers: set[int], late: bool
    ) -> tuple[dict[int, Link], Dialer | None]:
        """Meet the `peers` that use that name. If peers may be lost, the dialer makes more."""
        places = self._listener, lambda: self.addresses
        dialer = SiteDialer(name, self._node, self._credentials, *places, late)
        if self._roll is not None:
            self._roll.has_state = lambda: not dialer.newcomer
            self._roll.on_replaced = dialer.close

        def why() -> str:
            peer = min(peers - dialer.offers.keys(), default=self._node)
            return f"It has none to node {peer}: {dialer.troubles.get(peer, 'no answer yet')}."

        def done() -> bool:
            return peers <= dialer.offers.keys() or (self._tolerant and time.monotonic() > deadline)

        deadline = time.monotonic() + min(self._timeout, _LINKING)
        try:
            dialer.want(peers)
            self._wait(done, "its links", why)
        except BaseException:
            dialer.close()
            raise
        links, dialer.starting = dialer.take(), False
        # A link without streams is closed, so its peer counts as lost.
        links |= {peer: StreamLink([], 0.0, None) for peer in peers - links.keys()}
        return links, dialer if self._tolerant else None

    def close(self, seconds: float) -> None:
        """Give the links that this node relays so long to end."""
        (listener, self._listener), address = (self._listener, None), self._arguments.listen
        if self._roll is not None:
            self._running.cancel()
        if listener is not None and address is not None:
            _users[address] -= 1
            if not _users[address]:
                deadline = time.monotonic() + seconds
                while listener.relaying and time.monotonic() < deadline:
                    time.sleep(0.01)
                wait([start(_listeners.pop(address).close())], BRIEFLY)

    def _listen(self, address: Address) -> None:
        deadline = time.monotonic() + _PORT_PATIENCE * self._tolerant
        while address not in _listeners:
            try:
                _listeners[address] = Listener(
                    address, self._credentials, self._arguments.nodes, self._timeout
                )
                start(_listeners[address].open()).result()
            except OSError as error:
                if time.monotonic() >= deadline:
                    raise RuntimeError(f"node {self._node} {error}") from None
                self.meanwhile()
                time.sleep(0.1)
        self._listener = _listeners[address]
        _users[address] += 1

    def _wait(self, done: Callable[[], bool], what: str, why: Callable[[], str]) -> None:
        began, told = time.monotonic(), ""
        while not done():
            if (waited := time.monotonic() - began) > self._timeout and not done():
                raise RuntimeError(
                    f"node {self._node} has waited for {what} for {self._timeout:g} s. {why()}"
                )
            if waited > _EXPLAIN and told != (told := why()):
                _log.warning("node %d waits for %s. %s", self._node, what, told)
            self.meanwhile()
            time.sleep(0.01)


def _version() -> str:
    with suppress(metadata.PackageNotFoundError):
        return f"{metadata.version('torchdec')} with protocol {PROTOCOL}"
    return f"protocol {PROTOCOL}"
