"""Moving a network's tree rounds on, from hop to hop."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch

from torchdec.network.tree_round import TreeRound
from torchdec.transport import BRIEFLY, Batch, Transport, Worker


class Pipeline:
    """The rounds in flight, oldest first. All ranks launch them in the same order.

    Each hop has a lane of its own on the links, and no round overtakes an earlier one. So rounds
    overlap, and none can wait for a later one. A thread posts each hop as soon as the last has
    arrived, while the training thread computes. It never waits, and never gives up a peer.

    NCCL matches messages by their order alone, so there only the training thread posts hops.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport, self._rounds = transport, list[TreeRound]()
        self._lock = threading.Lock()
        self._worker: Worker | None = None
        self._error: Exception | None = None
        # What the background must share with the training thread.
        self._inference = False
        self._stream: torch.cuda.Stream | None = None
        transport.on_end = self._wake

    @property
    def busy(self) -> bool:
        return bool(self._rounds)

    def launch(self, round: TreeRound) -> None:
        with self._in_the_foreground():
            self._add(round)
        if self._in_background and self._worker is None:
            self._worker = self._transport.clock.worker()
            self._wake()

    def advance(self, round: TreeRound, share: float) -> None:
        """Have that share of a round's hops posted, unless the background sees to it."""
        while not self._in_background and round.posted < math.ceil(min(1, share) * round.hops):
            _check_header(round)
            round.advance()

    def finish(self, round: TreeRound) -> None:
        with self._in_the_foreground():
            self._finish(round)

    def run(
        self, rounds: Iterator[tuple[TreeRound, int]], window: int, on_end: Callable[[int], None]
    ) -> None:
        """Take rounds, each with its bytes, to their end. A `window` of bytes is under way at once.

        The background leaves these alone.
        """
        active: list[tuple[TreeRound, int]] = []
        with self._in_the_foreground():
            try:
                while True:
                    while sum(size for _, size in active) < window and (new := next(rounds, None)):
                        active.append(new)
                        self._add(new[0])
                    if not active:
                        return
                    self._finish(active[0][0])
                    on_end(active.pop(0)[1])
            finally:
                dropped = dict(active)
                self._rounds = [each for each in self._rounds if each not in dropped]

    def close(self) -> None:
        if self._worker is not None:
            self._worker.stop(10 * BRIEFLY)
        self._rounds = []

    @property
    def _in_background(self) -> bool:
        return bool(self._transport.links) and self._transport.carrier is None

    @contextmanager
    def _in_the_foreground(self) -> Iterator[None]:
        with self._lock:
            if self._error is not None:
                # Peers would take a later round's hop for the one that is missing.
                cause = f"{type(self._error).__name__}: {self._error}"
                self._transport.abort(f"rank {self._transport.rank} failed in a mean, with {cause}")
                raise self._error
            yield
        self._wake()

    def _add(self, round: TreeRound) -> None:
        self._rounds.append(round)
        if self._in_background:
            self._inference, cuda = torch.is_inference_mode_enabled(), round.device.type == "cuda"
            self._stream = torch.cuda.current_stream(round.device) if cuda else self._stream
        else:
            round.advance()

    def _finish(self, round: TreeRound) -> None:
        if self._in_background:
            self._catch_up()
        while not round.done:
            _check_header(oldest := self._rounds[0])
            if oldest.batch is not None:
                oldest.batch.wait(self._catch_up)
            self._sweep()
        _check_header(round)
        self._rounds = [each for each in self._rounds if each is not round]

    def _sweep(self) -> bool:
        """Move each round a hop further if it can go, and return whether any did."""
        moved, limit = False, math.inf
        for each in self._rounds:
            if each.ready and (each.posted < limit or each.posted == each.hops):
                moved = True
                each.advance()
            if each.posted < each.hops:
                limit = min(limit, each.posted)
        self._rounds = [each for each in self._rounds if not each.done]
        return moved

    def _catch_up(self) -> None:
        while self._sweep():
            pass

    def _wake(self) -> None:
        if self._worker is not None and any(each.ready for each in self._rounds):
            self._worker.submit(self._work)

    def _work(self) -> None:
        if not self._lock.acquire(blocking=False):
            return  # The training thread is at it, and looks again when it has done.
        try:
            with ExitStack() as contexts:
                contexts.enter_context(torch.inference_mode(self._inference))
                if self._stream is not None:
                    contexts.enter_context(torch.cuda.stream(self._stream))
                self._catch_up()
        except Exception as error:  # The training thread raises it.
            self._error, self._rounds = error, []
        finally:
            self._lock.release()


def _check_header(round: TreeRound) -> None:
    header, round.header = round.header, Batch()
    header()
