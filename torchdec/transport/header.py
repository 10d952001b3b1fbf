"""The twelve bytes that open every exchange, and show that both ends are doing the same thing."""

import struct
from enum import IntEnum
from typing import NamedTuple

_FORMAT = struct.Struct("<HHII")
HEADER_BYTES = _FORMAT.size


class Purpose(IntEnum):
    ROUND = 0
    HANDSHAKE = 1
    AVERAGE = 2
    SAVE = 3
    FREEZE = 4
    EXIT = 5
    RECONFIGURE = 6
    SUM = 7
    GATHER = 8


class Header(NamedTuple):
    """What a node is about to send. `length` is the bytes that will follow for one peer."""

    purpose: int
    channel: int = 0
    round: int = 0
    length: int = 0

    def pack(self) -> bytes:
        wrapped = self.channel % 2**16, self.round % 2**32, self.length % 2**32
        return _FORMAT.pack(self.purpose, *wrapped)

    @classmethod
    def unpack(cls, data: bytes) -> "Header":
        return cls(*_FORMAT.unpack(data))

    def describe(self) -> str:
        """What the sender is doing, in words that follow "rank 2 is"."""
        activities: dict[int, str] = {
            Purpose.ROUND: f"in round {self.round} of optimizer {self.channel}",
            Purpose.HANDSHAKE: "making an optimizer, adding parameters or resuming a checkpoint",
            Purpose.AVERAGE: "in averaged()",
            Purpose.SAVE: "saving or restoring the job",
            Purpose.FREEZE: "agreeing on frozen parameters",
            Purpose.SUM: "in network.sum()",
            Purpose.GATHER: "in network.gather()",
            Purpose.EXIT: "at its end",
            Purpose.RECONFIGURE: "reconfiguring, for a rank or a link that has come back",
        }
        return activities.get(self.purpose, f"sending the unknown header {self.pack().hex()}")
