"""A batch that travels on a transport's links."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch

from torchdec.transport.batch import Batch, Message

if TYPE_CHECKING:
    from torchdec.transport.transport import Transport


class OnLinks(Batch):
    def __init__(
        self,
        transport: "Transport",
        tag: int,
        lane: int,
        receives: list[Message],
        sends: list[Message],
    ) -> None:
        super().__init__()
        parts: dict[int, tuple[list[torch.Tensor], list[torch.Tensor]]] = {}
        for side, messages in enumerate((receives, sends)):
            for peer, data in messages:
                parts.setdefault(peer, ([], []))[side].append(data)
        self._transport, self._peers, self._ends = transport, set(parts), dict[int, float]()
        self._links = {peer: transport.links[peer] for peer in parts if peer in transport.peers}
        for peer, link in self._links.items():
            link.post(*parts[peer], tag, lane, partial(self._note_end, peer))

    @property
    def ended(self) -> bool:
        return not self._late()

    @property
    def lost(self) -> set[int]:
        return self._peers.difference(self._ends)

    def wait(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        def done() -> bool:
            meanwhile()
            return self.ended

        transport, start = self._transport, self._transport.clock.now()
        transport.wait(done, self._late)
        for peer, end in list(self._ends.items()):
            transport.waited[peer] += max(0.0, end - start)

    def _late(self) -> list[int]:
        peers, links = self._transport.peers, self._transport.links
        waiting = ((peer, link) for peer, link in self._links.items() if peer not in self._ends)
        return [peer for peer, link in waiting if peer in peers and links[peer] is link]

    def _note_end(self, peer: int) -> None:
        self._ends[peer] = self._transport.clock.now()
        if self.ended:
            self._transport.on_end()
