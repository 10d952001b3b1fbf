"""The transport between GPUs."""

import time
from contextlib import suppress
from datetime import timedelta
from functools import partial
from itertools import count
from typing import Any

import torch
import torch.distributed as dist

from torchdec.transport.base import (
    BRIEFLY,
    CLOSED,
    UNEQUAL_STEPS,
    Finish,
    Message,
    Transport,
    unprofiled,
)


class NcclTransport(Transport):
    """Coalesced point-to-point batches, on a group that all ranks have already used once.

    NCCL has no tags: order is the only match. A batch fails as a whole, so an error names all
    of its peers.
    """

    def __init__(self, group: dist.ProcessGroup, device: torch.device, timeout: float) -> None:
        super().__init__(group.rank(), device, timeout)
        self._group = group
        self._numbers = count()
        # When each batch was posted, its messages, which must stay alive, and torch's handles.
        self._unfinished: dict[int, tuple[float, list[Message], list[Any]]] = {}

    def close(self, patient: bool) -> None:
        seconds = 0 if self.failure else self.timeout if patient else BRIEFLY
        deadline = time.monotonic() + seconds
        for number in list(self._unfinished):
            with suppress(RuntimeError):
                self._finish(number, deadline - time.monotonic())
        self.failure = CLOSED

    def _start(self, receives: list[Message], sends: list[Message], tag: int) -> Finish:
        batch = [
            dist.P2POp(verb, data, group=self._group, group_peer=peer)
            for verb, messages in ((dist.irecv, receives), (dist.isend, sends))
            for peer, data in messages
        ]
        try:
            with unprofiled():
                works = dist.batch_isend_irecv(batch) if batch else []
        except RuntimeError as error:
            raise self._fail(receives + sends, timed_out=False) from error
        number = next(self._numbers)
        self._unfinished[number] = time.monotonic(), receives + sends, works
        return partial(self._finish, number, self.timeout)

    def _finish(self, number: int, seconds: float) -> set[int]:
        deadline = time.monotonic() + seconds
        posted, messages, works = self._unfinished.pop(number)
        try:
            for work in works:
                # NCCL counts from the posting, and to torch a timeout of zero means none.
                work.wait(timedelta(seconds=max(deadline - posted, 0.01)))
        except RuntimeError as error:
            raise self._fail(messages, timed_out=time.monotonic() >= deadline - 0.01) from error
        for peer in {peer for peer, _ in messages}:
            self.waited[peer] += time.monotonic() - (deadline - seconds)
        return set()

    def _fail(self, messages: list[Message], timed_out: bool) -> RuntimeError:
        who = " or ".join(f"rank {peer}" for peer in sorted({peer for peer, _ in messages}))
        return self.abort(f"{self._silent(who) if timed_out else self._gone(who)} {UNEQUAL_STEPS}")
