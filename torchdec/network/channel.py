"""One optimizer's view of the network."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec import _seeds
from torchdec.compression import Cast, Compressor
from torchdec.compression.protocol import Scattered, buffered
from torchdec.compression.trial import Trial, try_out
from torchdec.network import vetting
from torchdec.network.header import HEADER_BYTES, Header, Purpose
from torchdec.network.lane import DirectLane, Lane, Scratch, cut
from torchdec.network.links import Pending
from torchdec.network.network import Network
from torchdec.network.relative import DenseLane, ScatteredLane
from torchdec.topology import Graph

# A compressor whose relative squared error is below this can take parameters directly.
_NEARLY_LOSSLESS = 1e-5
# Below this fidelity, a round is too far from linear for momentum or polynomials on top of it.
_FAITHFUL = 0.99


class Channel:
    """What consensus and penalty hooks talk through. Optimizers make their own.

    `channel(x)` is one round. For a `[k, n]` tensor with a row per local node, it returns
    `g · (W − I)x`: the weighted sum of differences from this round's neighbours, in `x`'s dtype.
    Both ends of an edge use the same decoded messages, so the result sums to zero over the nodes
    under any compression. The gain `g` is 1, or `1/λmax` where `W`'s negative eigenvalues would
    make the method unstable. A penalty always has 1.

    Attributes:
        topology: The network's `Topology`.
        round: The number of rounds so far, which selects the next graph.
        memory: `[k, n]` tensors that a hook keeps between steps. They are checkpointed.

    Example:
        >>> def two_rounds(x, channel):
        ...     x = x + channel(x)
        ...     return x + channel(x)
    """

    def __init__(
        self,
        network: Network,
        like: Tensor,
        compressor: Compressor | None = None,
        *,
        damped: bool = False,
        precise: bool = False,
    ) -> None:
        """Carry tensors such as `like`.

        If `damped`, no round has a negative eigenvalue. If `precise`, even a small error of the
        compressor must vanish as the nodes agree.
        """
        self.topology = network.topology
        self.memory: dict[str, Tensor] = {}
        self._network = network
        self._id = next(network._channel_ids)
        self._damped = damped
        self._like = like.new_empty(len(like), 0)
        self._compressor = buffered(Cast(like.dtype) if compressor is None else compressor)
        self._generators = {node: torch.Generator(like.device) for node in network.nodes}
        self._stale: list[Pending] = []
        self._unsent = False
        self._failure: str | None = None
        # Whether the two ends of an edge may hold different references, as after its loss.
        self._torn = False
        # A monitor's look at each chunk of the result.
        self._tap: Callable[[Lane, Tensor], None] | None = None

        width, cyclic = like.shape[1], self.topology.cyclic
        first = self._cut(width)[0].stop
        trials = {first: self._try_out(first)}
        error = trials[first].error
        if error > _NEARLY_LOSSLESS and not cyclic:
            raise ValueError(
                f"{compressor} sends the distance from a reference that each edge keeps, which "
                "needs the same edges to come back in a cycle. Give the topology as a list of "
                "graphs, not a function, or use Cast."
            )
        relative = error > (0 if precise and cyclic else _NEARLY_LOSSLESS)
        self._references = [
            like.new_zeros(len(network._links.arcs(graph).tails), width)
            for graph in (self.topology._window if relative else [])
        ]
        self._open(width, 0, trials)

    @property
    def round(self) -> int:
        return self._lanes[0].round

    def __call__(self, x: Tensor) -> Tensor:
        if x.shape != (len(self._like), self._width):
            raise ValueError(
                f"a hook passed the shape {list(x.shape)} to its channel, which carries "
                f"{[len(self._like), self._width]}. Pass whole vectors."
            )
        for lane in self._lanes:
            self._send(lane, [x[:, lane.columns]])
        out = torch.empty_like(x)
        for lane in self._lanes:
            self._receive(lane, out[:, lane.columns])
        return out

    # What follows serves the rest of torchdec. A round can be taken a lane at a time: first to
    # last for sending, and again for receiving.

    @property
    def _idle(self) -> bool:
        """Whether every round would give zero."""
        return self.topology.size == 1

    @property
    def _sparse(self) -> bool:
        return self._fidelity < _FAITHFUL

    def _gain(self, graph: Graph) -> float:
        return 1 / max(1.0, graph.lambda_max) if self._damped else 1.0

    def _mean_gain(self, graph: Graph) -> float:
        """The share of `(W − I)x` that a round gives on average, after compression."""
        return self._fidelity * self._gain(graph)

    def _in_flight(self) -> bool:
        """Whether a round has been sent and awaits receiving."""
        return self._unsent or bool(self._lanes[0].pending)

    def _send(self, lane: Lane, pieces: list[Tensor]) -> None:
        """Start the lane's next round on `pieces` side by side, which may change afterwards."""
        if lane is self._lanes[0] and not isinstance(self._compressor, Cast):
            self._seed_generators(lane.round)
        try:
            lane.pack(self.topology._graph(lane.round), pieces, self._generators)
        except vetting.UnsoundError as error:
            raise self._abort(vetting.blame_values(self._network.nodes[error.row])) from None
        self._post(lane)

    def _receive(self, lane: Lane, out: Tensor | None = None) -> Tensor:
        """End the lane's round with its part of `g · (W − I)x`: in `out`, or else in scratch."""
        if self._unsent:
            self._unsent = False
            for other in self._lanes:
                self._post(other)
        _finish(lane.pending)
        out = lane.result() if out is None else out
        graph = self.topology._graph(lane.round)
        peers = self._network._links.peers(graph)
        try:
            lane.unpack(graph, self._gain(graph), out)
        except (RuntimeError, ValueError, IndexError):
            self._blame(lane, peers)
            raise
        if peers and not vetting.is_finite(out):
            self._blame(lane, peers)
        if self._tap is not None:
            self._tap(lane, out)
        lane.round += 1
        return out

    def _average(self, x: Tensor) -> Tensor:
        """The exact mean of all nodes' `x`, over the spanning tree."""
        self._vet(x)
        mean = x.to(self._like, memory_format=torch.contiguous_format, copy=True)
        self._network._average([mean])
        self._network.stats.rounds += self.topology._tree_rounds
        return mean.to(x.dtype)

    def _seed_generators(self, round: int) -> None:
        for node, generator in self._generators.items():
            generator.manual_seed(_seeds.derive(self._network._seed, node, round))

    def _vet(self, x: Tensor) -> None:
        if (row := vetting.unsound_row(x)) is not None:
            raise self._abort(vetting.blame_values(self._network.nodes[row]))

    def _blame(self, lane: Lane, peers: list[int]) -> None:
        """Raise if a peer's message is malformed."""
        # The first comes last, since the result may have been summed up in its place.
        for index, peer in reversed(list(enumerate(peers))):
            if flaw := lane.flaw(index):
                raise self._abort(vetting.blame_message(peer, self._network.nodes[0], flaw))

    def _abort(self, cause: str) -> RuntimeError:
        """The error that ends a round half-way. Only a checkpoint makes the channel whole again."""
        self._failure = cause
        return self._network._links.abort(cause)

    def _check_whole(self) -> None:
        if self._failure is not None:
            raise RuntimeError(self._failure)

    def _drop_round(self) -> None:
        """End a round in flight, if there is one, and leave its result unused."""
        if self._in_flight():
            for lane in self._lanes:
                self._receive(lane)

    def _describe(self) -> str:
        return f"messages of {self._round_bytes} bytes and fidelity {self._fidelity:g}"

    def _moment(self) -> str:
        """Words that are the same on ranks whose checkpoints belong together."""
        sent = "sent" if self._in_flight() else "not sent"
        return f"round {self.round} {sent}, in {self._describe()}"

    def _widen(self, width: int) -> None:
        self._drop_round()
        extra = (0, width - self._width)
        self._references = [F.pad(old, extra) for old in self._references]
        self._open(width, self.round)
        self.memory = {name: F.pad(old, extra) for name, old in self.memory.items()}

    def _anchor(self, columns: slice, common: Tensor) -> None:
        """Start the references of some columns from values that all nodes hold."""
        for reference in self._references:
            reference[:, columns] = common[:1]

    def _state_dict(self) -> dict[str, Any]:
        sent = [lane.outbox for lane in self._lanes]
        return {
            "round": self.round,
            "width": self._width,
            "memory": {name: tensor.clone() for name, tensor in self.memory.items()},
            "references": [reference.clone() for reference in self._references],
            "sent": torch.cat(sent, dim=1) if self._in_flight() else None,
            "torn": self._torn or not self._network._links.whole,
        }

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a saved state without communicating. Its round in flight is sent again."""
        device = self._like.device
        self._stale += [pending for lane in self._lanes for pending in lane.pending]
        self.memory = {name: t.to(device, copy=True) for name, t in state["memory"].items()}
        self._references = [t.to(device, copy=True) for t in state["references"]]
        self._open(state["width"], state["round"])
        self._unsent, self._failure = state["sent"] is not None, None
        self._torn = state.get("torn", False)
        if self._unsent:
            parts = state["sent"].split([lane.message_bytes for lane in self._lanes], dim=1)
            for lane, part in zip(self._lanes, parts, strict=True):
                lane.outbox.copy_(part)

    def _cut(self, width: int) -> list[slice]:
        if not self._compressor._piecewise:
            return [slice(0, width)]
        return cut(width, isinstance(self._compressor, Scattered))

    def _try_out(self, width: int) -> Trial:
        return try_out(self._compressor, width, self._like)

    def _open(self, width: int, round: int, known: Mapping[int, Trial] = {}) -> None:
        chunks = self._cut(width)
        lengths = {columns.stop - columns.start for columns in chunks}
        trials = {n: known.get(n) or self._try_out(n) for n in lengths}
        if trials[max(lengths)].error > _NEARLY_LOSSLESS and not self._references:
            raise ValueError(
                "the compressor was lossless on the first parameters, but is not on these. "
                "Pass all parameters when making the optimizer."
            )
        self._width, self._fidelity = width, trials[max(lengths)].fidelity
        # The rounds that gossip needs for an accuracy, which depend on the fidelity.
        self._known_rounds: dict[float, int] = {}
        self._lanes: list[Lane] = []
        scratch = Scratch(self._like)
        for columns in chunks:
            sample = trials[columns.stop - columns.start].message
            parts = (columns, self._network._links, self._compressor, sample, scratch)
            if self._references:
                kind = ScatteredLane if isinstance(self._compressor, Scattered) else DenseLane
                lane: Lane = kind(*parts, self._references, rescale=self._sparse)
            else:
                lane = DirectLane(*parts)
            lane.round = round
            self._lanes.append(lane)
        self._round_bytes = sum(lane.message_bytes for lane in self._lanes)

    def _post(self, lane: Lane) -> None:
        network, graph = self._network, self.topology._graph(lane.round)
        peers = network._links.peers(graph)
        size = lane.message_bytes
        if lane is self._lanes[0]:
            _finish(self._stale)
            self.topology._watch(lane.round)
            header = Header(Purpose.ROUND, self._id, lane.round, self._round_bytes)
            lane.pending.append(network._links.greet(header, peers))
            network.stats.rounds += 1
            size += HEADER_BYTES
        lane.pending.append(network._links.swap(self._id, lane.swaps(peers)))
        network._count(graph, size)


def _finish(pending: list[Pending]) -> None:
    for wait in pending:
        wait()
    pending.clear()
