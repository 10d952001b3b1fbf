"""The rounds of one channel."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec import _seeds
from torchdec.compression import Cast, Compressor, Distortion, codec_of, measure_distortion
from torchdec.exchange.bucket import Bucket, PlainBucket, Shared, bucket_size, cut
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
    first to last for sending, and again for receiving.

    Attributes:
        references: For a lossy compressor, each edge's reference, by the cycle's graph.
        torn: Whether the two ends of an edge may hold different references, as after its loss.
        checks: What has been found of NaN and malformed messages, and not yet read.
        deferred: Whether an optimizer reads the checks. Otherwise each call does.
        observer: Is shown each bucket's part of `(W − I)x`.
    """

    def __init__(
        self,
        comm: Communicator,
        like: Tensor,
        compressor: Compressor | None = None,
        damped: bool = False,
        precise: bool = False,
    ) -> None:
        self.comm, self.topology, self.damped = comm, comm.topology, damped
        self.like = like.new_empty(len(like), 0)
        self.memory: dict[str, Tensor] = {}
        self.torn = self.deferred = False
        self.checks = Checks()
        # Ranks on different kinds of device must still cut alike.
        self._bucket_size: int = min(comm.links.gather(bucket_size(like.device)).values())
        self.observer: Callable[[Bucket, Tensor], None] | None = None
        self._id, self._compressor = next(comm.channel_ids), compressor
        self._codec = codec_of(Cast(like.dtype) if compressor is None else compressor)
        self._generators = {node: torch.Generator(like.device) for node in comm.nodes}
        self._stale: list[Pending] = []
        self._unsent = False
        self._failure: str | None = None

        width, cyclic = like.shape[1], self.topology.cyclic
        first = self._cut(width)[0].stop
        measured = self._measure(first)
        if measured.error > _NEARLY_LOSSLESS and not cyclic:
            raise ValueError(
                f"{compressor} sends each neighbour the change since their last exchange, which "
                "needs the same edges to come back in a cycle. Give the topology as a list of "
                "graphs, not a function, or use Cast."
            )
        deltas = measured.error > (0 if precise and cyclic else _NEARLY_LOSSLESS)
        self.references = [
            like.new_zeros(len(comm.links.arcs(graph, like.device).tails), width)
            for graph in (comm.graphs.window if deltas else [])
        ]
        self._open(width, 0, {first: measured})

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
        return self._unsent or bool(self.buckets[0].pending)

    def send(self, bucket: Bucket, pieces: list[Tensor]) -> None:
        """Start the bucket's next round on `pieces` side by side, which may change afterwards."""
        self.pack(bucket, pieces)
        self._post(bucket)

    def pack(self, bucket: Bucket, pieces: list[Tensor]) -> None:
        """As `send`, but the message waits for `post`."""
        if bucket is self.buckets[0] and not self._codec.cast:
            self._seed_generators(bucket.round)
        bucket.pack(self.comm.graphs[bucket.round], pieces, self._generators)

    def post(self) -> None:
        self._unsent = False
        for bucket in self.buckets:
            self._post(bucket)

    def receive(self, bucket: Bucket, out: Tensor | None = None) -> Tensor:
        """End the bucket's round with its part of `g · (W − I)x`: in `out`, or else in scratch."""
        if self._unsent:
            self.post()
        _finish(bucket.pending)
        out = bucket.result() if out is None else out
        graph = self.comm.graphs[bucket.round]
        bucket.unpack(graph, self.gain(graph), out)
        if self.observer is not None:
            self.observer(bucket, out)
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
        if self.in_flight:
            for bucket in self.buckets:
                self.receive(bucket)

    def describe(self) -> str:
        size = f"{self.round_bytes} bytes in {len(self.buckets)} buckets"
        return f"messages of {size} and fidelity {self.fidelity:g}"

    def position(self) -> str:
        """Words that are the same on ranks whose checkpoints belong together."""
        sent = "sent" if self.in_flight else "not sent"
        return f"round {self.round} {sent}, in {self.describe()}"

    def widen(self, width: int) -> None:
        self.drop_round()
        extra = (0, width - self.width)
        self.references = [F.pad(old, extra) for old in self.references]
        self._open(width, self.round)
        self.memory = {name: F.pad(old, extra) for name, old in self.memory.items()}

    def set_references(self, columns: slice, common: Tensor) -> None:
        """Start the references of some columns from values that all nodes hold."""
        for reference in self.references:
            reference[:, columns] = common[:1]

    def state_dict(self) -> dict[str, Any]:
        sent = [bucket.outbox for bucket in self.buckets]
        return {
            "round": self.round,
            "width": self.width,
            "bucket size": self._bucket_size,
            "memory": {name: tensor.clone() for name, tensor in self.memory.items()},
            "references": [reference.clone() for reference in self.references],
            "sent": torch.cat(sent, dim=1) if self.in_flight else None,
            "torn": self.torn or not self.comm.links.intact(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a saved state without communicating. Its round in flight is sent again."""
        device = self.like.device
        self._stale += [pending for bucket in self.buckets for pending in bucket.pending]
        self.memory = {name: t.to(device, copy=True) for name, t in state["memory"].items()}
        self.references = [t.to(device, copy=True) for t in state["references"]]
        self._bucket_size, self.checks = state["bucket size"], Checks()
        self._open(state["width"], state["round"])
        self._unsent, self._failure = state["sent"] is not None, None
        self.torn = state.get("torn", False)
        if self._unsent:
            parts = state["sent"].split([bucket.message_bytes for bucket in self.buckets], dim=1)
            for bucket, part in zip(self.buckets, parts, strict=True):
                bucket.outbox.copy_(part)

    def _cut(self, width: int) -> list[slice]:
        if not self._codec.bucketed:
            return [slice(0, width)]
        return cut(width, self._bucket_size, self._codec.entries is not None)

    def _measure(self, width: int) -> Distortion:
        return measure_distortion(self._codec, width, self.like)

    def _open(self, width: int, round: int, known: Mapping[int, Distortion] = {}) -> None:
        slices = self._cut(width)
        lengths = {columns.stop - columns.start for columns in slices}
        measured = {n: known.get(n) or self._measure(n) for n in lengths}
        if measured[max(lengths)].error > _NEARLY_LOSSLESS and not self.references:
            raise ValueError(
                "the compressor was lossless on the first parameters, but is not on these. "
                "Pass all parameters when making the optimizer."
            )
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
        self.buckets: list[Bucket] = [
            kind(shared, s, measured[s.stop - s.start].message, round) for s in slices
        ]
        self.round_bytes = sum(bucket.message_bytes for bucket in self.buckets)

    def _post(self, bucket: Bucket) -> None:
        comm, graph = self.comm, self.comm.graphs[bucket.round]
        peers = list(comm.links.peers(graph))
        size = bucket.message_bytes
        if bucket is self.buckets[0]:
            _finish(self._stale)
            comm.graphs.warn_if_disconnected(bucket.round)
            header = Header(Purpose.ROUND, self._id, bucket.round, self.round_bytes)
            bucket.pending.append(comm.links.swap_headers(header, peers))
            comm.stats.rounds += 1
            size += HEADER_BYTES
        bucket.pending.append(comm.links.swap(self._id, bucket.swaps(peers)))
        comm.count(comm.links.messages(graph) * size)


def _finish(pending: list[Pending]) -> None:
    for wait in pending:
        wait()
    pending.clear()
