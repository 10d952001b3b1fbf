"""What all rounds of one channel have in common, however they reduce."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from torchdec import _seeds
from torchdec.compression import Cast, Compressor, codec_of
from torchdec.exchange.finite import Checks, Evidence, examine, find_nan, has_nan
from torchdec.network import NOT_FINITE, Communicator, Pending, Refill, Weights
from torchdec.transport import Header, Purpose


class Coding(NamedTuple):
    """What messages must do, beside being small.

    Attributes:
        prompt: Whether they undo most of their shrinking, so that little of an update lags.
        fading: Whether errors fade, so that even less does. That costs a bias on large entries.
        notes: How many numbers of the user's own are averaged with each round.
        keeps_zeros: Whether an entry that is zero on all nodes must stay so under `LowBit`.
    """

    prompt: bool = False
    fading: bool = False
    notes: int = 0
    keeps_zeros: bool = False


class Wire:
    """A channel's number on the network, its compressor, and its checks of what travels.

    Attributes:
        like: A `[k, 0]` tensor with the dtype and device of its vectors.
        generators: Each local node's, for the compressor's draws.
        checks: What has been found of NaN and malformed messages, and not yet read.
        deferred: Whether an optimizer reads the checks. Otherwise each call does.
        observer: Is shown some columns, and how a round would change them.
        weights: Those of the nodes in every mean.
        mobility: With weights, a column of how far each local node follows its neighbours' pull.
        pulls: Or else, how hard each node of the job pulls.
        masked: Whether its means are taken under masks.
        ends: The column at which each tensor of its vectors ends, if that is known.
        bounded: Whether a number that is nearly infinite is a fault too.
        device: That of the model, which is not that of `like` if its vectors are offloaded.
        stale: Rounds from before a state was loaded, which end before the next is posted.
    """

    def __init__(
        self,
        comm: Communicator,
        like: Tensor,
        compressor: Compressor | None,
        device: torch.device | None = None,
    ) -> None:
        self.comm, self.like, self.number = (
            comm,
            like.new_empty(len(like), 0),
            next(comm.channel_ids),
        )
        self.generators = {node: torch.Generator(like.device) for node in comm.nodes}
        self.checks, self.deferred, self.stale = Checks(), False, list[Pending]()
        self.observer: Callable[[slice, Tensor], None] | None = None
        self.ends, self.coding, self.bounded = list[int](), Coding(), False
        self.masked, self.device = False, device or like.device
        self._failure: str | None = None
        self._flat: dict[str, Tensor] = {}
        self._views: dict[tuple[str, int, int], Tensor] = {}
        self.use(compressor)
        self.weigh(None)

    def weigh(self, weights: Weights) -> None:
        """If a node moves by the least weight over its own, gossip keeps the weighted mean.

        A node without weight relays as if it had the least. On the complete graph, each pulls in
        proportion to its weight instead, which gives that mean in one round.
        """
        self.weights = weights
        self.mobility: Tensor | None = None
        self.pulls: list[float] | None = None
        if weights is not None and self.comm.graphs.averages_at_once:
            self.pulls = [weight * len(weights) / sum(weights) for weight in weights]
        elif weights is not None:
            least = min(filter(None, weights))
            self.mobility = self.column([least / max(least, weights[n]) for n in self.comm.nodes])

    def column(self, values: list[float]) -> Tensor:
        column = torch.tensor(values, dtype=self.like.dtype, device="cpu")[:, None]
        return column.to(self.like.device, non_blocking=True)

    def use(self, compressor: Compressor | None) -> None:
        self.lossless = compressor is None
        self.compressor = Cast(self.like.dtype) if compressor is None else compressor
        self.codec = codec_of(self.compressor)

    def average(
        self, tensors: Sequence[Tensor], finite: int | None = None, refill: Refill = None
    ) -> None:
        """Overwrite `[k, n]` tensors with the nodes' weighted mean, uncompressed."""
        self.comm.collectives.average(tensors, finite, self.weights, self.masked, refill)

    def seed(self, round: int, nodes: Sequence[int] | None = None) -> None:
        """Seed the draws of those local nodes, by default of all."""
        for node in self.generators if nodes is None else set(nodes):
            self.generators[node].manual_seed(_seeds.derive(self.comm.seed, node, round))

    def open_round(self, number: int, length: int, peers: Sequence[int]) -> Pending:
        """Send the header that comes before a round's messages."""
        finish_all(self.stale)
        return self.comm.swap_headers(Header(Purpose.ROUND, self.number, number, length), peers)

    def scratch(self, name: str, rows: int, width: int) -> Tensor:
        """Memory that the buckets use in turn."""
        if (name, rows, width) not in self._views:
            if name not in self._flat or len(self._flat[name]) < rows * width:
                self._flat[name] = self.like.new_empty(rows * width)
                self._views = {key: view for key, view in self._views.items() if key[0] != name}
            self._views[name, rows, width] = self._flat[name][: rows * width].view(rows, width)
        return self._views[name, rows, width]

    def check(self, x: Tensor, senders: Sequence[int]) -> Evidence:
        """Have each row's sender blamed, once the checks are read, unless the row is finite."""
        return self.suspect(examine(x, self.bounded), senders)

    def suspect(self, evidence: Evidence, senders: Sequence[int]) -> Evidence:
        def blame(row: int) -> None:
            if senders[row] in self.generators:
                self._abort(has_nan(senders[row]))
            self.comm.blame(senders[row], NOT_FINITE)

        return self.checks.add(evidence, blame)

    def check_now(self, x: Tensor) -> None:
        if error := find_nan(x, self.comm.nodes, self.bounded):
            self._abort(error)

    def raise_if_failed(self) -> None:
        """Raise any error that the rounds so far have found. It waits for the device."""
        if self._failure is not None:
            raise RuntimeError(self._failure)
        self.checks.read()

    def forget_failures(self) -> None:
        self.checks, self._failure = Checks(), None

    def _abort(self, cause: str) -> NoReturn:
        """The error ends a round half-way. Only a checkpoint repairs the channel."""
        self._failure = cause
        raise self.comm.abort(cause)


def finish_all(pending: list[Pending]) -> None:
    for wait in pending:
        wait()
    pending.clear()
