"""Ranks that are started again when they end, as a cluster's scheduler would."""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable
from typing import Any

import torch
import torch._dynamo  # imported once here, and not in every rank's fork
from hosts import Hosts, free_port

FORK = multiprocessing.get_context("fork")


class Supervisor:
    """Each rank is a fork that runs `work(rank)`. As a context manager, it kills them on exit."""

    def __init__(self, hosts: Hosts, work: Callable[[int], None]) -> None:
        self._hosts, self._work, self._port = hosts, work, free_port()
        self._processes: dict[int, Any] = {}

    def __enter__(self) -> "Supervisor":
        for rank in range(self._hosts.count):
            self.start(rank)
        return self

    def __exit__(self, *_: Any) -> None:
        for rank in self._processes:
            self.kill(rank)

    def start(self, rank: int) -> None:
        self._processes[rank] = FORK.Process(target=self._run, args=(rank,))
        self._processes[rank].start()

    def kill(self, rank: int) -> None:
        self._processes[rank].kill()
        self._processes[rank].join()

    def send(self, rank: int, number: signal.Signals) -> None:
        if self._processes[rank].is_alive():
            os.kill(self._processes[rank].pid, number)

    def ended(self) -> dict[int, int]:
        """The exit codes of the ranks that do not run."""
        return {rank: p.exitcode for rank, p in self._processes.items() if not p.is_alive()}

    def wait(self, done: Callable[[], bool], seconds: float) -> bool:
        """Meanwhile, ranks that are killed are started again."""
        deadline = time.monotonic() + seconds
        while not done() and time.monotonic() < deadline:
            for rank, code in self.ended().items():
                if code > 0:
                    raise SystemExit(f"rank {rank} has failed.")
                if code == -signal.SIGKILL:
                    self.start(rank)
            time.sleep(0.01)
        return done()

    def _run(self, rank: int) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        self._hosts.enter(rank)
        os.environ.update(self._hosts.environment(rank, self._port))
        torch.set_num_threads(1)
        self._work(rank)
