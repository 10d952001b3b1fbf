"""Whole tensors on trees, uncompressed: their mean, their sum, or a copy for every node."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial

import torch
from torch import Tensor

from torchdec._devices import widest
from torchdec.coordination import Edge
from torchdec.network.pipeline import Pipeline
from torchdec.network.routes import MOST_TREES, SHORTEST_CHUNK, Routes, Side, Weights
from torchdec.network.tree_round import Pending, PostHop, TreeRound
from torchdec.topology import balanced_trees, relay_trees, spread_trees
from torchdec.transport import Transport

NOT_FINITE = "a norm or an entry is not finite."
# A tensor is cut into so many pieces, with messages of between so many bytes.
_PIECES, _SMALL, _LARGE = 64, 1 << 18, 1 << 20
# The bytes that are under way at once fill a link of this rate, within these bounds.
_RATE, _LEAST_WINDOW, _WINDOW = 2.5e8, 1 << 21, 1 << 26
_REPORT_SECONDS = 10.0

_log = logging.getLogger("torchdec")


class Transfers:
    """Cuts tensors into pieces with a row for each tree, so that all links share the load."""

    def __init__(
        self,
        transport: Transport,
        pipeline: Pipeline,
        post: PostHop,
        blame: Callable[[int], None],
    ) -> None:
        self._transport, self._pipeline, self._post, self._blame = transport, pipeline, post, blame
        self._routes = lru_cache(8)(partial(_routes, transport.membership.size, transport.rank))

    def run(
        self,
        tensors: Sequence[Tensor],
        finite: int,
        edges: Sequence[Edge],
        sources: Sequence[int] | None,
        header: Pending | None = None,
        weights: Weights = None,
        summing: bool = False,
    ) -> int:
        """Overwrite tensors with their mean or sum, or else with those of the nearest `sources`.

        A peer must send finite numbers for the first `finite`. The first pieces leave before the
        peers' `header` has come. Returns the bytes that this rank sends for a mean.
        """
        roots, sent = None if sources is None else tuple(sources), []
        headers = [] if header is None else [header]

        def rounds() -> Iterator[tuple[TreeRound, int]]:
            for index, tensor in enumerate(tensors):
                routes = partial(self._routes, tuple(edges), roots, weights, tensor.device)
                for values, own in _pieces(tensor.view(-1), routes):
                    weight = 1 if weights is None else weights[self._transport.rank]
                    kind = _Terms if summing else _Piece
                    piece = kind(values, weight, self._blame if index < finite else None)
                    first_hop = 0 if roots is None else own.depth
                    sent.append(values[0].nbytes * sum(int(hop.messages[0]) for hop in own.hops))
                    round = TreeRound(own, piece, self._post, first_hop)
                    round.header = headers.pop() if headers else round.header
                    yield round, values.nbytes

        task = "averaging" if roots is None else "copying the model's state"
        progress = _Progress(self._transport, task, sum(tensor.nbytes for tensor in tensors))
        round_trip = max((link.round_trip for link in self._transport.links.values()), default=0)
        window = min(_WINDOW, max(_LEAST_WINDOW, int(_RATE * round_trip)))
        self._pipeline.run(rounds(), window, progress.add)
        for unchecked in headers:
            unchecked()
        return sum(sent)


class _Piece:
    """Part of a tensor that travels as it is, and is overwritten with the result.

    Subtrees send means, summed in float64, so equal values stay equal and none overflows.
    """

    def __init__(self, values: Tensor, weight: float, blame: Callable[[int], None] | None) -> None:
        """`blame` is called with a peer whose numbers are not finite, unless they need not be."""
        self._values, self._blame, self.totals = values, blame, values.view(torch.uint8)
        self._weight, self._sums = weight, dict[int, Tensor]()

    def take(self, side: Side, hop: int) -> Tensor:
        box = self.totals.index_select(0, side.chunks)
        for row, chunk, size in zip(box, side.chunk_list, side.sizes, strict=True):
            if chunk in self._sums:
                row.view(self._values.dtype).copy_(self._sums.pop(chunk).div_(size))
        return box

    def add(self, box: Tensor, side: Side) -> None:
        for row, chunk, size in zip(self.vet(box, side), side.chunk_list, side.sizes, strict=True):
            if chunk not in self._sums:
                own = self._values[chunk].to(widest(box.device), copy=True)
                self._sums[chunk] = own.mul_(self._weight)
            self._sums[chunk].add_(row.view(self._values.dtype), alpha=size)

    def vet(self, box: Tensor, side: Side) -> Tensor:
        if self._blame is not None and side.senders and not is_finite(box.view(self._values.dtype)):
            for sender, row in zip(side.senders, box, strict=True):
                if not is_finite(row.view(self._values.dtype)):
                    self._blame(sender)
                    row.zero_()  # Passing it on would get this node the blame.
        return box


class _Terms(_Piece):
    """Subtrees send their sums, in the tensor's own dtype. Integers wrap around."""

    def add(self, box: Tensor, side: Side) -> None:
        for row, chunk in zip(box, side.chunk_list, strict=True):
            self._values[chunk].add_(row.view(self._values.dtype))


class _Progress:
    """The lowest rank speaks for the job, and a rank that joins for itself."""

    def __init__(self, transport: Transport, task: str, total: int) -> None:
        self._now, self._task, self._total, self._done = transport.clock.now, task, total, 0
        self._start = self._last = self._now()
        self._rank, newcomer = transport.rank, transport.dialer and transport.dialer.newcomer
        self._speaks = newcomer or self._rank == transport.membership.view.members[0]

    def add(self, size: int) -> None:
        self._done += size
        if self._speaks and (now := self._now()) >= self._last + _REPORT_SECONDS:
            self._last, share = now, self._done / self._total
            _log.warning(
                "rank %d is %s: %.0f%% of %.1f MB in %.0f s.",
                *(self._rank, self._task, 100 * share, self._total / 1e6, now - self._start),
            )


def is_finite(tensor: Tensor) -> bool:
    """Of floats of 16 bits or more. Others are taken on trust."""
    return not (tensor.is_floating_point() and tensor.itemsize > 1) or _are_finite(tensor)


def _are_finite(tensor: Tensor) -> bool:
    return not tensor.numel() or bool(torch.stack(tensor.aminmax()).isfinite().all())


def _pieces(flat: Tensor, routes: Callable[[int], Routes]) -> Iterator[tuple[Tensor, Routes]]:
    """`routes` gives at most so many trees. What they cannot share evenly goes on a single one."""
    many = routes(MOST_TREES)
    even = (
        len(flat) // many.chunks * many.chunks if len(flat) >= SHORTEST_CHUNK * many.chunks else 0
    )
    for part, own in ((flat[:even], many), (flat[even:], routes(1))):
        length = min(max(_SMALL, part.nbytes // (_PIECES * own.chunks)), _LARGE) // part.itemsize
        for piece in part.split(length * own.chunks) if len(part) else ():
            yield piece.view(own.chunks, -1), own


def _routes(
    size: int,
    rank: int,
    edges: Sequence[Edge],
    sources: Sequence[int] | None,
    weights: Weights,
    device: torch.device,
    most: int,
) -> Routes:
    """Several sources may hold different values, so each node then hears from just one."""
    plant = partial(spread_trees, most=most)
    if sources is not None and len(sources) == 1 and most > 1:
        plant = partial(relay_trees, root=sources[0], most=most)
    elif sources is not None:
        plant = partial(balanced_trees, roots=[list(sources)])
    return Routes(list(edges), size, [rank], device, plant, weights=weights)
