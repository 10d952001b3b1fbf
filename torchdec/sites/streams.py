"""Ordered bytes: over TCP, and over TLS inside any other stream. One thread serves them all."""

import asyncio
import json
import logging
import os
import socket
import ssl
import threading
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

from torchdec.coordination import fits, parse
from torchdec.sites import frames
from torchdec.sites.credentials import Credentials, node_in
from torchdec.sites.frames import Kind, ProtocolError

T = TypeVar("T")
_log = logging.getLogger("torchdec")
# Seconds for the other end to answer, where it need not wait for anything itself.
ANSWER = 10.0
# A NAT may forget a connection that has been idle for half a minute.
KEEP_ALIVE = 10.0
# The most bytes that a peer may send before it has proved itself.
_HANDSHAKE_BYTES = 1 << 16


class Unproved(ProtocolError):
    """TLS has failed, so one end does not accept the other."""


def event_loop() -> asyncio.AbstractEventLoop:
    return _loop_of(os.getpid())


def start(job: Coroutine[Any, Any, T]) -> Future[T]:
    """Any thread may call it."""
    return asyncio.run_coroutine_threadsafe(job, event_loop())


def spawn(job: Coroutine[Any, Any, None]) -> Future[None]:
    """As `start`, for a job whose end no one waits for. An error there is a bug, and is logged."""

    def report(future: Future[None]) -> None:
        if not future.cancelled() and (error := future.exception()):
            _log.error("a task of the links between sites has failed.", exc_info=error)

    (future := start(job)).add_done_callback(report)
    return future


async def within(seconds: float, job: Awaitable[T]) -> T:
    """Before Python 3.12, `wait_for` may swallow a cancellation, and its error is no `OSError`."""
    return await first_of(job, seconds=seconds)


async def first_of(*jobs: Awaitable[Any], seconds: float | None = None) -> Any:
    """The result or the error of the one that ends first. The others are cancelled."""
    tasks = list(map(asyncio.ensure_future, jobs))
    try:
        done, _ = await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if not done:
            raise TimeoutError(f"did not answer within {seconds:g} s")
        return next(task for task in tasks if task in done).result()
    finally:
        for task in tasks:
            task.cancel()
            task.add_done_callback(lambda task: task.cancelled() or task.exception())


@cache
def _loop_of(pid: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="torchdec", daemon=True).start()
    return loop


class Stream(ABC):
    """Only the event loop's thread uses it. Every failure, and the end, is an `OSError`.

    Attributes:
        host: The address of the other end of its TCP connection.
    """

    def __init__(self, host: str) -> None:
        self.host, self._unread = host, bytearray()

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    async def drain(self) -> None:
        """Wait while much has yet to leave."""

    @abstractmethod
    def close(self, flush: bool = False) -> None: ...

    @abstractmethod
    async def _fetch(self) -> bytes: ...

    async def read(self) -> bytes:
        """At least one byte."""
        unread, self._unread = self._unread, bytearray()
        return bytes(unread) or await self._fetch()

    async def peek(self) -> None:
        """Wait until there is something to read."""
        self._unread += b"" if self._unread else await self._fetch()

    async def read_frame(self) -> tuple[Kind, bytearray]:
        while (frame := frames.take(self._unread)) is None:
            self._unread += await self._fetch()
        return frame

    def say(self, value: Any) -> None:
        self.write(frames.pack(Kind.REQUEST, json.dumps(value).encode()))

    async def hear(self, shape: Any, seconds: float = ANSWER) -> Any:
        """A JSON value that fits that annotation."""
        kind, body = await within(seconds, self.read_frame())
        if kind is not Kind.REQUEST or not fits(value := parse(bytes(body)), shape):
            raise ProtocolError(f"has sent {bytes(body[:40])!r}, which is not what was due")
        return value


class Tcp(Stream):
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__((writer.get_extra_info("peername") or [""])[0].removeprefix("::ffff:"))
        self._reader, self._writer, self._socket = reader, writer, writer.get_extra_info("socket")
        self.closed = asyncio.Event()
        with suppress(AttributeError, OSError):
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # A notice would otherwise queue behind megabytes.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, frames.PIECE)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """A context in which what comes stays in the kernel."""
        transport = cast(asyncio.Transport, self._writer.transport)
        transport.pause_reading()
        yield
        transport.resume_reading()

    def write(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)

    async def drain(self) -> None:
        await self._writer.drain()

    def close(self, flush: bool = False) -> None:
        self.closed.set()
        if flush and self._writer.transport.get_write_buffer_size():
            self._writer.close()
            event_loop().call_later(ANSWER, self.close)
            return
        # The peer would not see it close while a forked worker holds it open.
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        if self._socket.fileno() >= 0:
            self._writer.transport.abort()

    async def _fetch(self) -> bytes:
        if not (data := await self._reader.read(frames.PIECE)):
            raise ConnectionError("has closed the connection")
        return data


class Tls(Stream):
    """Attributes: `node`, which the other end has proved to be."""

    node: int

    def __init__(self, under: Stream, credentials: Credentials, accepting: bool) -> None:
        super().__init__(under.host)
        self._under, self._credentials = under, credentials
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        context = credentials.contexts[accepting]
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=accepting)

    async def handshake(self) -> "Tls":
        received = 0
        while not self._shake():
            if (received := received + len(data := await self._under.read())) > _HANDSHAKE_BYTES:
                raise Unproved(f"has sent over {_HANDSHAKE_BYTES} bytes without proving itself")
            self._incoming.write(data)
        certificate: Any = self._tls.getpeercert()
        names = [name for kind, name in certificate.get("subjectAltName", ()) if kind == "DNS"]
        if (node := node_in(names)) is None:
            raise Unproved(f"has a certificate for {names!s:.200}, and not for a node of a job")
        self.node = node
        return self

    def write(self, data: bytes) -> None:
        # After a failure, the reader has the error.
        with suppress(ssl.SSLError):
            while (written := self._tls.write(data)) < len(data):
                data = data[written:]
        self._under.write(self._outgoing.read())

    async def drain(self) -> None:
        await self._under.drain()

    def close(self, flush: bool = False) -> None:
        self._under.close(flush)

    def _shake(self) -> bool:
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        except ssl.SSLError as error:
            raise Unproved(self._credentials.explain(error)) from None
        finally:
            self._under.write(self._outgoing.read())
        return True

    async def _fetch(self) -> bytes:
        records: list[bytes] = []
        while True:
            try:
                while record := self._tls.read(frames.PIECE >> 4):
                    records.append(record)
                raise ConnectionError("has closed the connection")
            except ssl.SSLWantReadError:
                if records:
                    return b"".join(records)
            except ssl.SSLError as error:
                # The end that dials hears only now that its certificate was refused.
                raise Unproved(self._credentials.explain(error)) from None
            self._incoming.write(await self._under.read())
