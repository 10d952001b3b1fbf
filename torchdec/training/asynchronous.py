"""Mixing that never waits for a neighbour."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchdec.core import Workspace
from torchdec.exchange import EdgeExchange


class AsynchronousLoop:
    """While an edge's round travels, the node takes more local steps.

    In the first step that finds it there, the node adds the edge's weight times the difference of
    the two snapshots, and sends a new one. Mixing has no momentum, which such delays would upset.
    """

    def __init__(self, space: Workspace, local_steps: int) -> None:
        assert isinstance(space.exchange, EdgeExchange)
        self._space, self._exchange, self._links = space, space.exchange, space.comm.links
        self._local_steps = local_steps

    def prepare(self) -> None:
        """It has nothing to look at before a local step."""

    def step(self, number: int) -> None:
        if (number + 1) % self._local_steps == 0:
            self._turn()

    def can_answer(self, skipped: set[int]) -> bool:
        sent = self._exchange.rounds_sent()
        peers = (peer for peer in self._exchange.peers if peer not in skipped and sent[peer])
        return not self._exchange.outdated and any(map(self._links.has_arrived, peers))

    def answer(self) -> None:
        with self._between_steps():
            self._turn()

    def drain(self) -> None:
        """An end may be one round ahead of the other, which then sends that round too."""
        exchange, links, layout = self._exchange, self._links, self._space.layout
        (node,), sent = self._space.comm.nodes, exchange.rounds_sent()
        theirs: dict[int, int] = {}

        def all_have_told() -> bool:
            for peer in set(exchange.peers).difference(theirs):
                if note := links.take_note(_topic(peer), dict[str, int]):
                    theirs[peer] = note[1].get(str(node), 0)
            return theirs.keys() >= set(exchange.peers)

        links.send_note(_topic(node), sent)
        links.wait_until(all_have_told, None)
        if not any([*sent.values(), *theirs.values()]):
            return
        with self._between_steps():
            for peer in (peer for peer, count in theirs.items() if count > sent[peer]):
                exchange.end(peer, layout.add)
                exchange.begin(peer, layout.pieces)
            for peer in sent:
                exchange.end(peer, layout.add)
        exchange.forget_rounds()

    def _turn(self) -> None:
        exchange, layout = self._exchange, self._space.layout
        free = list(filter(exchange.is_free, exchange.peers))
        for peer in free:
            exchange.end(peer, layout.add)
        for peer in set(free).intersection(exchange.peers):
            exchange.begin(peer, layout.pieces)

    @contextmanager
    def _between_steps(self) -> Iterator[None]:
        with torch.inference_mode(False), torch.no_grad():
            self._space.layout.pull()
            yield
            self._space.layout.push()
            self._exchange.checks.submit()


def _topic(node: int) -> int:
    """Those from zero up are the optimizers' own."""
    return -1 - node
