"""Rounds of gossip: each node swaps one message with each neighbour, and forms `(W − I)x`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchdec import combinations
from torchdec.compression import Codec, Distortion, LowBit, fitted, measure_distortion
from torchdec.exchange.bucket import Bucket, PlainBucket, cut
from torchdec.exchange.delta import DenseDeltaBucket, SparseDeltaBucket
from torchdec.exchange.reducer import Reducer, Result, Sink, Source
from torchdec.exchange.wire import Wire, finish_all
from torchdec.network import Pending
from torchdec.topology import Graph, GraphSequence
from torchdec.transport import HEADER_BYTES

# A compressor whose relative squared error is below this can take parameters directly.
_NEARLY_LOSSLESS = 1e-5
# Below this fidelity, a round is too far from linear for momentum or polynomials on top of it.
_FAITHFUL = 0.99


class GossipReducer(Reducer):
    """A round is a header and then a message for each bucket.

    A bucket's next message is packed as soon as its last has arrived, while it is in cache. But it
    is posted only once that whole round has. Any sooner, it would take the link from that round,
    and leave it idle during forward and backward.

    Args:
        damped: Whether no round may have a negative eigenvalue.
        precise: Whether even a small error of the compressor must vanish as the nodes agree.
        edge: To use one edge of the network's graphs alone, its peer and the size of a bucket.

    Attributes:
        references: For a lossy compressor, each edge's reference, by the cycle's graph.
        fidelity: The share of a vector that the compressor lets through.
        known_rounds: The rounds that gossip needs for an accuracy, which depend on the fidelity.
    """

    def __init__(
        self,
        wire: Wire,
        width: int,
        damped: bool = False,
        precise: bool = False,
        fragments: int = 1,
        edge: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(wire, width, fragments, edge[1] if edge else 0)
        self.damped = damped
        self._edge = edge and GraphSequence(
            [self.comm.graphs.union.only(self.comm.nodes[0], edge[0])]
        )
        error = self._distortion(next(self._cut(self.fragments[0])).stop).error
        self._deltas = error > (0 if precise and self.topology.cyclic else _NEARLY_LOSSLESS)
        if self._deltas:
            combinations.check(self.comm.features | {"a lossy compressor"})
        self._open({})

    @property
    def round(self) -> int:
        return self.buckets[0].round

    @property
    def in_flight(self) -> bool:
        return any(bucket.in_flight for bucket in self.buckets)

    @property
    def sparse(self) -> bool:
        return self.fidelity < _FAITHFUL

    def gain(self, graph: Graph) -> float:
        graph = self.comm.graphs.union if self._edge else graph
        return 1 / max(1.0, graph.lambda_max) if self.damped else 1.0

    def mean_gain(self, graph: Graph) -> float:
        """The share of `(W − I)x` that a round gives on average, after compression."""
        return self.fidelity * self.gain(graph)

    def start(self, fragment: int, source: Source, sink: Sink) -> None:
        buckets = self._by_fragment[fragment]
        arriving = buckets[0].in_flight
        self._post(fragment)
        for bucket in buckets:
            if arriving:
                sink(Result(bucket.columns, self._receive(bucket)))
            if bucket is buckets[0] and not self.wire.codec.cast:
                self.wire.seed(self.comm.stats.rounds if self._edge else self._number(fragment))
            bucket.pack(self._graphs[bucket.round], source(bucket.columns))
            bucket.unsent = True
            if not arriving:
                self._post(fragment)
        self._post(fragment)

    def finish(self, fragment: int, sink: Sink) -> None:
        if self._by_fragment[fragment][0].in_flight:
            self._post(fragment)
            for bucket in self._by_fragment[fragment]:
                sink(Result(bucket.columns, self._receive(bucket)))

    def mirrors(self) -> list[tuple[slice, Tensor]]:
        plain = self.wire.lossless and not self.references
        flying = (bucket for bucket in self.buckets if plain and bucket.in_flight)
        return [(bucket.columns, bucket.outbox.view(self.wire.like.dtype)) for bucket in flying]

    def describe(self) -> str:
        size = f"{self.round_bytes} bytes in {len(self.buckets)} buckets"
        sent = f"round {self.round} {'sent' if self.in_flight else 'not sent'}"
        return f"{sent}, in messages of {size} and fidelity {self.fidelity:g}"

    @property
    def _graphs(self) -> GraphSequence:
        return self._edge or self.comm.graphs

    def _reduce(self, x: Tensor) -> Tensor:
        """In `x`'s own precision, in which the result must sum to zero."""
        change = torch.empty_like(x)
        for fragment in range(len(self.fragments)):
            self.start(fragment, lambda columns: [x[:, columns]], lambda _: None)
        for bucket in self.buckets:
            self._receive(bucket, change[:, bucket.columns])
        return change

    def _number(self, fragment: int) -> int:
        return self._by_fragment[fragment][0].round * len(self.fragments) + fragment

    def _post(self, fragment: int) -> None:
        """Send what has been packed, or loaded from a checkpoint."""
        comm, buckets = self.comm, self._by_fragment[fragment]
        for bucket in (bucket for bucket in buckets if bucket.unsent):
            graph, bucket.unsent = self._graphs[bucket.round], False
            swaps, sent = bucket.swaps(graph), comm.messages(graph) * bucket.message_bytes
            if bucket is buckets[0]:
                self._graphs.warn_if_disconnected(bucket.round)
                self.comm.stats.rounds += 1
                peers = [swap.peer for swap in swaps]
                header = self.wire.open_round(self._number(fragment), self.round_bytes, peers)
                bucket.pending.append(header)
                sent += HEADER_BYTES * comm.messages(graph, headers=True)
            bucket.pending.append(comm.swap(self.wire.number, swaps))
            comm.count(sent)

    def _receive(self, bucket: Bucket, out: Tensor | None = None) -> Tensor:
        """End the bucket's round with its part of `g · (W − I)x`: in `out`, or else in scratch."""
        finish_all(bucket.pending)
        out, graph = bucket.result() if out is None else out, self._graphs[bucket.round]
        bucket.unpack(graph, self.gain(graph), out)
        if self.wire.mobility is not None:
            out.mul_(self.wire.mobility)
        if self.wire.observer is not None:
            self.wire.observer(bucket.columns, out)
        bucket.round += 1
        return out

    def drop_rounds(self) -> None:
        """They still move the references, as they do at the other ends."""
        for fragment in range(len(self.fragments)):
            self.finish(fragment, lambda _: None)
        super().drop_rounds()

    def _abandon(self) -> list[Pending]:
        return [pending for bucket in self.buckets for pending in bucket.pending]

    def _save_rounds(self) -> dict[str, Any]:
        sent = [bucket.outbox for bucket in self.buckets if bucket.in_flight]
        places = [[bucket.round, bucket.in_flight] for bucket in self.buckets]
        rounds = {"round": self.round, "references": self.references, "buckets": places}
        return rounds | {"sent": sent or None}

    def _open(self, state: dict[str, Any]) -> None:
        like, slices = self.wire.like, [list(self._cut(part)) for part in self.fragments]
        lengths = {columns.stop - columns.start for part in slices for columns in part}
        measured = {n: self._distortion(n) for n in lengths}
        if measured[max(lengths)].error > _NEARLY_LOSSLESS and not self._deltas:
            raise ValueError(
                "the compressor was lossless on the first parameters, but is not on these. "
                "Pass all parameters when making the optimizer."
            )
        self.fidelity, self.known_rounds = measured[max(lengths)].fidelity, dict[float, int]()
        arcs = (self.comm.arcs(graph, device=like.device) for graph in self._graphs.window)
        fresh = (like.new_zeros(len(each.tails), self.width) for each in arcs if self._deltas)
        self.references = [each.contiguous() for each in state.get("references", fresh)]
        deltas = SparseDeltaBucket if self.wire.codec.entries else DenseDeltaBucket
        kind = deltas if self.references else PlainBucket
        spans = [(fragment, columns) for fragment, part in enumerate(slices) for columns in part]
        # In format 1, all buckets are at the same place.
        alike = [[state.get("round", 0), state.get("sent") is not None]] * len(spans)
        places, sent = state.get("buckets", alike), state.get("sent")
        unsent = [index for index, (_, is_unsent) in enumerate(places) if is_unsent]
        joined = isinstance(sent, Tensor)  # Up to format 2, the messages lie end to end.
        messages = {} if joined else dict(zip(unsent, sent or (), strict=True))
        self.buckets, self._by_fragment = list[Bucket](), [list[Bucket]() for _ in slices]
        for index, ((fragment, columns), place) in enumerate(zip(spans, places, strict=True)):
            codec = self._codec(columns, measured)
            bucket = kind(self.wire, columns, *codec, self.references, self.sparse)
            bucket.round, bucket.unsent = place
            if index in messages:  # At once, so that no second set of outboxes is held.
                bucket.outbox = messages[index].contiguous()
            self.buckets.append(bucket)
            self._by_fragment[fragment].append(bucket)
        if isinstance(sent, Tensor):
            parts = sent.split([self.buckets[index].message_bytes for index in unsent], dim=1)
            for index, message in zip(unsent, parts, strict=True):
                self.buckets[index].outbox = message.contiguous()
        self.round_bytes = sum(bucket.message_bytes for bucket in self.buckets)

    def _codec(self, columns: slice, measured: dict[int, Distortion]) -> tuple[Codec, Tensor]:
        """That of a bucket, and the like of its message."""
        wire, sample = self.wire, measured[columns.stop - columns.start].message
        if type(wire.compressor) is not LowBit or not self.ends:
            return wire.codec, sample
        codec, size = fitted(
            wire.compressor, columns, self.ends, wire.coding.keeps_zeros, wire.like
        )
        return codec, sample.new_empty(1, size)

    def _cut(self, fragment: slice) -> Iterator[slice]:
        start, width, codec = fragment.start, fragment.stop - fragment.start, self.wire.codec
        parts = (
            cut(width, self.bucket_size, bool(codec.entries))
            if codec.bucketed
            else [slice(0, width)]
        )
        return (slice(start + part.start, start + part.stop) for part in parts)

    def _distortion(self, width: int) -> Distortion:
        return measure_distortion(self.wire.compressor, width, self.wire.like)
