"""One chunk of a channel's vector, with the buffers in which it travels."""

import torch
from torch import Tensor

from torchdec.network.codec import Codec
from torchdec.network.links import Pending

# About 1 MB of float32: smaller chunks cost more in overhead than they gain in overlap.
CHUNK = 1 << 18


def cut(width: int) -> list[slice]:
    """Columns `0 … width` in chunks of nearly equal length."""
    count = -(-width // CHUNK)
    return [slice(width * i // count, width * (i + 1) // count) for i in range(count)]


class Lane:
    """Alternates between sending and receiving, independently of the channel's other lanes.

    Attributes:
        columns: The part of the vector that it carries.
        round: The number of messages that it has received.
        outbox: The last message, a snapshot that stays put while the parameters change.
        inboxes: Where the current round's peers' messages land.
        pending: What has to end before the current round's messages may be read.
    """

    def __init__(self, columns: slice, codec: Codec, like: Tensor, round: int) -> None:
        self.columns = columns
        self.codec = codec
        self.round = round
        self.outbox = like.new_empty(len(like), codec.message_bytes, dtype=torch.uint8)
        self.inboxes: dict[int, Tensor] = {}
        self.pending: list[Pending] = []
        self._buffers: list[Tensor] = []

    def expect(self, peers: list[int]) -> None:
        """Set an inbox aside for each peer, reusing those of earlier rounds."""
        while len(self._buffers) < len(peers):
            self._buffers.append(torch.empty_like(self.outbox))
        self.inboxes = dict(zip(peers, self._buffers, strict=False))
