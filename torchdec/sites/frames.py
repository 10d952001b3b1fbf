"""What travels inside TLS: frames of a kind, a length and a body."""

import struct
from enum import IntEnum

_HEAD = struct.Struct("<BI")
# The most bytes of a payload or of a notice in one frame.
PIECE = 1 << 18
# What precedes a payload's piece: its lane, its tag and the whole payload's length.
PAYLOAD = struct.Struct("<HiQ")
# A lane, and the bytes that the receiver has taken from it.
CREDIT = struct.Struct("<HQ")


class Kind(IntEnum):
    REQUEST = 1
    KEEP_ALIVE = 2
    NOTICE_PART = 3
    NOTICE = 4
    PAYLOAD = 5
    CREDIT = 6


# The lengths that a body may have. A request is JSON, for what comes before a link is made.
LENGTHS: dict[int, range] = {
    Kind.REQUEST: range(1, PIECE + 1),
    Kind.KEEP_ALIVE: range(1),
    Kind.NOTICE_PART: range(PIECE, PIECE + 1),
    Kind.NOTICE: range(PIECE + 1),
    Kind.PAYLOAD: range(PAYLOAD.size + 1, PAYLOAD.size + PIECE + 1),
    Kind.CREDIT: range(CREDIT.size, CREDIT.size + 1),
}


class ProtocolError(ConnectionError):
    """Its words follow the name of the other end."""


def pack(kind: Kind, *parts: bytes | bytearray | memoryview) -> bytes:
    return b"".join([_HEAD.pack(kind, sum(map(len, parts))), *parts])


def take(buffer: bytearray) -> tuple[Kind, bytearray] | None:
    """Remove the first frame, once all of it is there. A bad head is refused without its body."""
    if len(buffer) < _HEAD.size:
        return None
    kind, length = _HEAD.unpack_from(buffer)
    if length not in LENGTHS.get(kind, ()):
        raise ProtocolError(f"has sent a garbled frame, of the kind {kind} and {length} bytes")
    if len(buffer) < (end := _HEAD.size + length):
        return None
    body = buffer[_HEAD.size : end]
    del buffer[:end]
    return Kind(kind), body
