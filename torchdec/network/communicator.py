"""What the library does with a network: collectives along its edges, and counting traffic."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchdec import _checks
from torchdec.network.links import Links
from torchdec.network.meetings import Meetings
from torchdec.topology import GraphSequence, Topology
from torchdec.transport import agree


@dataclass
class Stats:
    """Traffic so far, for all optimizers on a network.

    Attributes:
        rounds: The exchanges with neighbours that have been started.
        bytes_sent: What the local nodes have sent in those rounds and in `averaged()`, headers
            included and handshakes not. The simulator counts what processes would send, so its
            figure is the sum of theirs.
    """

    rounds: int = 0
    bytes_sent: int = 0


class Constraint(NamedTuple):
    """`Ax = b`, and its solution of least norm. On a graph it has no rows, and always holds."""

    A: Tensor
    b: Tensor
    origin: Tensor

    @property
    def rows(self) -> int:
        return len(self.A)

    def violation(self, x: Tensor) -> Tensor:
        return x.to(self.A) @ self.A.T - self.b if self.rows else x[..., :0]


class Communicator:
    """The inside of a `Network`.

    Attributes:
        tolerant: Whether the job goes on without lost peers.
        sent: Each local node's part of `stats.bytes_sent`.
        constraint: What the solution must satisfy beside the nodes' agreement.
    """

    def __init__(
        self, topology: Topology, links: Links, rank: int | None, seed: int, tolerant: bool
    ) -> None:
        self.topology, self.size = topology, topology.size
        self.links, self.simulated, self.tolerant = links, rank is None, tolerant
        self.nodes = list(range(self.size)) if rank is None else [rank]
        self.seed = _checks.whole("seed", seed, minimum=0)
        self.stats, self.sent = Stats(), np.zeros(len(self.nodes), dtype=np.int64)
        self.channel_ids, self.meetings = itertools.count(), Meetings(links, tolerant)
        self.constraint = Constraint(torch.empty(0, 1), torch.empty(0), torch.zeros(1))

    @property
    def graphs(self) -> GraphSequence:
        return self.links.graphs

    def agree(self, setup: dict[str, str], extra: Any = None, shape: Any = Any) -> list[Any]:
        """Raise on every rank if their `setup`s differ; else return all their `extra`s."""
        return agree(self.links.gather, setup, extra, shape)

    def mean(self, local_sum: float) -> float:
        """The mean of a number over all nodes, from its sum over the local ones."""
        return sum(self.links.gather(local_sum, float).values()) / self.size

    def average(self, tensors: Sequence[Tensor], finite: int | None = None) -> None:
        """Overwrite contiguous `[k, n]` tensors with their mean over all nodes.

        A peer must send finite numbers for all of them, or else for the first `finite`.
        """
        self.count(self.links.average(tensors, len(tensors) if finite is None else finite))

    def count(self, sent: NDArray[np.int64]) -> None:
        """Record the bytes that each local node has sent."""
        self.sent += sent
        self.stats.bytes_sent += sum(sent.tolist())

    def close(self, patient: bool, alone: bool = False) -> None:
        """If `patient`, first answer the rounds of the ranks that still train."""
        try:
            self.meetings.leave(patient, alone)
        finally:
            self.links.close(patient)
