"""The rounds of one channel."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchdec import _seeds
from torchdec.compression import Cast, Compressor, Distortion, codec_of, measure_distortion
from torchdec.exchange.bucket import Bucket, PlainBucket, Shared, bucket_size, cut, cut_fragments
from torchdec.exchange.delta import DenseDeltaBucket, SparseDeltaBucket
from torchdec.exchange.finite import Checks, find_nan, has_nan
from torchdec.network import Communicator, Pending
from torchdec.topology import Graph
from torchdec.transport import HEADER_BYTES, Header, Purpose, malformed

# A compressor whose relative squared error is below this can take parameters directly.
_NEARLY_LOSSLESS = 1e-5
# Below this fidelity, a round is too far from linear for momentum or polynomials on top of it.
_FAITHFUL = 0.99


class Exchange:
    """The inside of a `Channel`: its round counter, its buckets and its compressor's state.

    A round is a header and then a message for each bucket. It can be taken a bucket at a time:
    first to last for sending, and again for receiving. With several fragments, each takes rounds
    of its own.

    Attributes:
        fragments: The columns of each fragment.
        references: For a lossy compressor, each edge's reference, by the cycle's graph.
        torn: Whether the two ends of an edge may hold different references, as after its loss.
        checks: What has been found of NaN and malformed messages, and not yet read.
        deferred: Whether an optimizer reads the checks. Otherwise each call does.
        observer: Is shown some columns, and their part of `(W − I)x`.
    """

    buckets: list[Bucket]

    def __init__(
        self,
        comm: Communicator,
        like: Tensor,
        compressor: Compressor | None = None,
        damped: bool = False,
        precise: bool = False,
        fragments: int = 1,
    ) -> None:
        self.comm, self.topology, self.damped = comm, comm.topology, damped
        self.like = like.new_empty(len(like), 0)
        self.memory: dict[str, Tensor] = {}
        self.torn = self.deferred = False
        self.checks = Checks()
        # Ranks on different kinds of device must still cut alike.
        self._bucket_size: int = min(comm.links.gather(bucket_size(like.device), int).values())
        self.observer: Callable[[slice, Tensor], None] | None = None
        self._id, self._compressor = next(comm.channel_ids), compressor
        self._codec = codec_of(Cast(like.dtype) if compressor is None else compressor)
        self._generators = {node: torch.Generator(like.device) for node in comm.nodes}
        self._stale: list[Pending] = []
        self._failure: str | None = None
        self._precise, self._fragment_count = precise, fragments
        self._measured: dict[int, Distortion] = {}
        self.references = self._first_references(like.shape[1])
        self._open(like.shape[1], 0)
        comm.meetings.regrouping.watch(self._id, self)

    @property
    def round(self) -> int:
        return self.buckets[0].round

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape != (len(self.like), self.width):
            raise ValueError(
                f"a hook passed the shape {list(x.shape)} to its channel, which carries "
                f"{[len(self.like), self.width]}. Pass whole vectors."
            )
        for bucket in self.buckets:
            self.send(bucket, [x[:, bucket.columns]])
        out = torch.empty_like(x)
        for bucket in self.buckets:
            self.receive(bucket, out[:, bucket.columns])
        if not self.deferred:
            self.checks.read()
        return out

    @property
    def idle(self) -> bool:
        """Whether every round would give zero."""
        return self.topology.size == 1

    @property
    def sparse(self) -> bool:
        return self.fidelity < _FAITHFUL

    def gain(self, graph: Graph) -> float:
        return 1 / max(1.0, graph.lambda_max) if self.damped else 1.0

    def mean_gain(self, graph: Graph) -> float:
        """The share of `(W − I)x` that a round gives on average, after compression."""
        return self.fidelity * self.gain(graph)

    @property
    def in_flight(self) -> bool:
        """Whether a round has been sent and awaits receiving."""
        return any(bucket.in_flight for bucket in self.buckets)

    def send(self, bucket: Bucket, pieces: list[Tensor]) -> None:
        """Start the bucket's next round on `pieces` side by side, which may change afterwards."""
        self.pack(bucket, pieces)
        self._post(bucket)

    def pack(self, bucket: Bucket, pieces: list[Tensor]) -> None:
        """As `send`, but the message waits for `post`."""
        if bucket in self._openers and not self._codec.cast:
            self._seed_generators(self._header(bucket).round)
        bucket.pack(self.comm.graphs[bucket.round], pieces, self._generators)
        bucket.unsent = True

    def post(self) -> None:
        for bucket in self.buckets:
            if bucket.unsent:
                self._post(bucket)

    def buckets_of(self, fragment: slice) -> list[Bucket]:
        return [b for b in self.buckets if fragment.start <= b.columns.start < fragment.stop]

    def receive(self, bucket: Bucket, out: Tensor | None = None) -> Tensor:
        """End the bucket's round with its part of `g · (W − I)x`: in `out`, or else in scratch."""
        if bucket.unsent:
            self.post()
        finish_all(bucket.pending)
        out = bucket.result() if out is None else out
        graph = self.comm.graphs[bucket.round]
        bucket.unpack(graph, self.gain(graph), out)
        if self.observer is not None:
            self.observer(bucket.columns, out)
        bucket.round += 1
        return out

    def average(self, x: Tensor) -> Tensor:
        """The exact mean of all nodes' `x`, over the spanning tree."""
        self.check_finite(x)
        mean = x.to(self.like, memory_format=torch.contiguous_format, copy=True)
        self.comm.average([mean])
        self.comm.stats.rounds += self.comm.graphs.tree_rounds
        return mean.to(x.dtype)

    def _seed_generators(self, round: int) -> None:
        for node, generator in self._generators.items():
            generator.manual_seed(_seeds.derive(self.comm.seed, node, round))

    def check_finite(self, x: Tensor) -> None:
        if error := find_nan(x, self.comm.nodes):
            raise self._abort(error)

    def _blame_own(self, node: int) -> NoReturn:
        raise self._abort(has_nan(node))

    def _blame_peer(self, peer: int, flaw: str) -> None:
        self.comm.links.reject(peer, malformed(peer, self.comm.nodes[0], flaw))

    def _abort(self, cause: str) -> RuntimeError:
        """The error that ends a round half-way. Only a checkpoint repairs the exchange."""
        self._failure = cause
        return self.comm.links.abort(cause)

    def raise_if_failed(self) -> None:
        if self._failure is not None:
            raise RuntimeError(self._failure)
        self.checks.read()

    def drop_round(self) -> None:
        """End a round in flight, if there is one, and leave its result unused."""
        for bucket in self.buckets:
            if bucket.in_flight:
                self.receive(bucket)
        finish_all(self._stale)

    def describe(self) -> str:
        size = f"{self.round_bytes} bytes in {len(self.buckets)} buckets"
        return f"messages of {size} and fidelity {self.fidelity:g}"

    def position(self) -> str:
        """Words that are the same on ranks whose checkpoints belong together."""
        sent = "sent" if self.in_flight else "not sent"
        return f"round {self.round} {sent}, in {self.describe()}"

    def resize(self, width: int, adapt: Callable[[Tensor], Tensor]) -> None:
        """Go on with other columns. `adapt` turns a tensor of the old ones into one of the new."""
        self.drop_round()
        self.references = list(map(adapt, self.references))
        self._open(width, self.round)
        self.memory = {name: adapt(old) for name, old in self.memory.items()}

    def set_references(self, columns: slice, common: Tensor) -> None:
        """Start the references of some columns from values that all nodes hold."""
        for reference in self.references:
            reference[:, columns] = common[:1]

    def repair(self, common: Tensor) -> None:
        """Start anew from values that all nodes hold, after a loss has torn the references."""
        self.set_references(slice(None), common)

    def state_dict(self) -> dict[str, Any]:
        return {
            "round": self.round,
            "width": self.width,
            "bucket size": self._bucket_size,
            "memory": {name: tensor.clone() for name, tensor in self.memory.items()},
            "references": [reference.clone() for reference in self.references],
            "torn": self.torn or not self.comm.links.intact(),
            **self._round_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a saved state without communicating. Its round in flight is sent again."""
        device = self.like.device
        self._stale += self._posted()
        self.memory = {name: t.to(device, copy=True) for name, t in state["memory"].items()}
        self.references = [t.to(device, copy=True) for t in state["references"]]
        self._bucket_size, self.checks = state["bucket size"], Checks()
        self._failure, self.torn = None, state.get("torn", False)
        self._load_round(state)

    def adopt(self, state: dict[str, Any]) -> None:
        """Start anew with the sizes of any node's state. The references must then be set."""
        self._stale += self._posted()
        self._bucket_size, self.checks, self.memory = state["bucket size"], Checks(), {}
        self._failure, self.torn = None, False
        self.references = self._new_references(state["width"]) if self.references else []
        self._open(state["width"], 0)

    def _posted(self) -> list[Pending]:
        return [pending for bucket in self.buckets for pending in bucket.pending]

    def _round_state(self) -> dict[str, Any]:
        sent = [bucket.outbox for bucket in self.buckets if bucket.in_flight]
        places = [[bucket.round, bucket.in_flight] for bucket in self.buckets]
        return {"sent": torch.cat(sent, dim=1) if sent else None, "buckets": places}

    def _load_round(self, state: dict[str, Any]) -> None:
        self._open(state["width"], state["round"])
        # In format 1, all buckets are at the same place.
        alike = [[state["round"], state["sent"] is not None]] * len(self.buckets)
        start = 0
        for bucket, place in zip(self.buckets, state.get("buckets", alike), strict=True):
            bucket.round, bucket.unsent = place
            if bucket.unsent:
                bucket.outbox.copy_(
                    state["sent"][:, start : (start := start + bucket.message_bytes)]
                )

    def _first_references(self, width: int) -> list[Tensor]:
        first, cyclic = (
            self._cut(cut_fragments(width, self._fragment_count)[0])[0],
            self.topology.cyclic,
        )
        error = self._distortion(first.stop).error
        if error > _NEARLY_LOSSLESS and not cyclic:
            raise ValueError(
                f"{self._compressor} sends each neighbour the change since their last exchange, "
                "which needs the same edges to come back in a cycle. Give the topology as a list "
                "of graphs, not a function, or use Cast."
            )
        deltas = error > (0 if self._precise and cyclic else _NEARLY_LOSSLESS)
        return self._new_references(width) if deltas else []

    def _new_references(self, width: int) -> list[Tensor]:
        arcs = (self.comm.links.arcs(graph, self.like.device) for graph in self.comm.graphs.window)
        return [self.like.new_zeros(len(each.tails), width) for each in arcs]

    def _cut(self, fragment: slice) -> list[slice]:
        if not self._codec.bucketed:
            return [fragment]
        start, sparse = fragment.start, self._codec.entries is not None
        parts = cut(fragment.stop - start, self._bucket_size, sparse)
        return [slice(start + part.start, start + part.stop) for part in parts]

    def _measure(self, width: int) -> Distortion:
        return measure_distortion(self._codec, width, self.like)

    def _distortion(self, width: int) -> Distortion:
        if width not in self._measured:
            self._measured[width] = self._measure(width)
        return self._measured[width]

    def _open(self, width: int, round: int) -> None:
        fragments = cut_fragments(width, self._fragment_count)
        slices = [part for fragment in fragments for part in self._cut(fragment)]
        lengths = {columns.stop - columns.start for columns in slices}
        measured, self._measured = {n: self._distortion(n) for n in lengths}, {}
        if measured[max(lengths)].error > _NEARLY_LOSSLESS and not self.references:
            raise ValueError(
                "the compressor was lossless on the first parameters, but is not on these. "
                "Pass all parameters when making the optimizer."
            )
        self.fragments = fragments
        self.width, self.fidelity = width, measured[max(lengths)].fidelity
        # The rounds that gossip needs for an accuracy, which depend on the fidelity.
        self.known_rounds: dict[float, int] = {}
        deltas = SparseDeltaBucket if self._codec.entries else DenseDeltaBucket
        kind = deltas if self.references else PlainBucket
        shared = Shared(
            self.like,
            self.comm.links,
            self._codec,
            self.references,
            self.sparse,
            self.checks,
            self._blame_own,
            self._blame_peer,
        )
        self._make_buckets(
            shared,
            lambda at: [kind(at, s, measured[s.stop - s.start].message, round) for s in slices],
        )
        self.round_bytes = sum(bucket.message_bytes for bucket in self.buckets)
        # The first bucket of each fragment, which the header goes with.
        self._openers = [self.buckets_of(fragment)[0] for fragment in fragments]

    def _make_buckets(self, shared: Shared, make: Callable[[Shared], list[Bucket]]) -> None:
        self.buckets = make(shared)

    def _header(self, opener: Bucket) -> Header:
        number = opener.round * len(self._openers) + self._openers.index(opener)
        return Header(Purpose.ROUND, self._id, number, self.round_bytes)

    def _post(self, bucket: Bucket) -> None:
        comm, graph = self.comm, self.comm.graphs[bucket.round]
        peers = list(comm.links.peers(graph))
        size, bucket.unsent = bucket.message_bytes, False
        if bucket in self._openers:
            finish_all(self._stale)
            comm.graphs.warn_if_disconnected(bucket.round)
            bucket.pending.append(comm.links.swap_headers(self._header(bucket), peers))
            comm.stats.rounds += 1
            size += HEADER_BYTES
        bucket.pending.append(comm.links.swap(self._id, bucket.swaps(peers)))
        comm.count(comm.links.messages(graph) * size)


def finish_all(pending: list[Pending]) -> None:
    for wait in pending:
        wait()
    pending.clear()
