"""The eight bytes that open every exchange, and show that both ends are doing the same thing."""

import struct
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

_FORMAT = struct.Struct("<HBBI")
HEADER_BYTES = _FORMAT.size


class Purpose(IntEnum):
    ROUND = 0
    HANDSHAKE = 1
    AVERAGE = 2


class Header(NamedTuple):
    """What a node is about to send. A `status` other than 0 is reserved."""

    purpose: Purpose
    channel: int = 0
    round: int = 0
    status: int = 0

    def pack(self) -> Tensor:
        data = _FORMAT.pack(self.channel % 2**16, self.purpose, self.status, self.round % 2**32)
        return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def describe(packed: Tensor) -> str:
    """What the sender of a header is doing, in words that follow "rank 2 is"."""
    channel, purpose, status, round = _FORMAT.unpack(bytes(packed.tolist()))
    activities = {
        Purpose.ROUND: f"in round {round} of optimizer {channel}",
        Purpose.HANDSHAKE: "making an optimizer, adding parameters or resuming from a checkpoint",
        Purpose.AVERAGE: "in averaged()",
    }
    if status or purpose not in activities:
        return f"sending the unknown header {bytes(packed.tolist()).hex()}"
    return activities[purpose]
