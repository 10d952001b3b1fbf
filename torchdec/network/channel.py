"""One optimizer's view of the network."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdec import _seeds
from torchdec.compression import Cast, Compressor
from torchdec.compression.protocol import Generators, buffered
from torchdec.network.codec import Direct, Tracking, try_out
from torchdec.network.header import HEADER_BYTES, Header, Purpose
from torchdec.network.lane import Lane, cut
from torchdec.network.links import Pending
from torchdec.network.network import Network
from torchdec.topology import Graph


class Channel:
    """What consensus and penalty hooks talk through. Optimizers make their own.

    `channel(x)` is one round. For a `[k, n]` tensor with a row per local node, it returns
    `g · (W − I)x`: the weighted sum of differences from this round's neighbours, in `x`'s dtype.
    Both ends of an edge use the same decoded messages, so the result sums to zero over the nodes
    under any compression. The gain `g` is 1 unless stability needs less; a penalty always has 1.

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
        self, network: Network, like: Tensor, compressor: Compressor | None, damped: bool
    ) -> None:
        """Carry tensors such as `like`. If `damped`, scale rounds so no eigenvalue is negative."""
        self.topology = network.topology
        self.memory: dict[str, Tensor] = {}
        self._network = network
        self._id = next(network._channel_ids)
        self._damped = damped
        self._like = like.new_empty(len(like), 0)
        self._compressor = buffered(Cast(like.dtype) if compressor is None else compressor)
        self._generators = [torch.Generator(like.device) for _ in network.nodes]
        self._stale: list[Pending] = []
        self._unsent = False

        rows, width = like.shape
        self._tracking = try_out(self._compressor, self._cut(width)[0].stop, like).lossy
        if self._tracking and not self.topology.cyclic:
            raise ValueError(
                f"{compressor} sends changes to an estimate that the neighbours keep, which needs "
                "the same neighbours to come back in a cycle. Give the topology as a list of "
                "graphs, not a function, or use Cast."
            )
        self._estimates = [
            like.new_zeros(rows + len(network._links.peers(graph)), width)
            for graph in (self.topology._window if self._tracking else [])
        ]
        self._open(width, round=0)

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

    def _gain(self, graph: Graph) -> float:
        return self._step / max(1.0, graph.lambda_max) if self._damped else self._step

    def _in_flight(self) -> bool:
        """Whether a round has been sent and awaits receiving."""
        return self._unsent or bool(self._lanes[0].pending)

    def _send(self, lane: Lane, pieces: list[Tensor]) -> None:
        """Start the lane's next round on `pieces` side by side, which may change afterwards."""
        first = lane is self._lanes[0]
        lane.codec.encode(pieces, self._draws(lane.round, reseed=first), lane.round, lane.outbox)
        self._post(lane)

    def _receive(self, lane: Lane, out: Tensor | None = None) -> Tensor:
        """End the lane's round with its part of `g · (W − I)x`: in `out`, or else in scratch."""
        out = lane.codec.scratch[2] if out is None else out
        if self._unsent:
            self._unsent = False
            for other in self._lanes:
                self._post(other)
        _finish(lane.pending)
        graph = self.topology._graph(lane.round)
        values = lane.codec.decode(lane.round, lane.outbox, lane.inboxes.values())
        spare = lane.codec.scratch[1]
        self._network._links.difference(graph, self._gain(graph), values, out, spare)
        lane.round += 1
        return out

    def _describe(self) -> str:
        size = sum(lane.codec.message_bytes for lane in self._lanes)
        return f"messages of {size} bytes, mixed with step {self._step:g}"

    def _drop_round(self) -> None:
        """End a round in flight, if there is one, and leave its result unused."""
        if self._in_flight():
            for lane in self._lanes:
                self._receive(lane)

    def _widen(self, width: int) -> None:
        self._drop_round()
        extra = (0, width - self._width)
        self.memory = {name: F.pad(old, extra) for name, old in self.memory.items()}
        self._estimates = [F.pad(old, extra) for old in self._estimates]
        self._open(width, self.round)

    def _anchor(self, columns: slice, common: Tensor) -> None:
        """Start the estimates of some columns from values that all nodes hold."""
        for estimate in self._estimates:
            estimate[:, columns] = common[:1]

    def _state_dict(self) -> dict[str, Any]:
        sent = [lane.outbox for lane in self._lanes] if self._in_flight() else None
        return {
            "round": self.round,
            "width": self._width,
            "memory": {name: tensor.clone() for name, tensor in self.memory.items()},
            "estimates": [estimate.clone() for estimate in self._estimates],
            "sent": None if sent is None else torch.cat(sent, dim=1),
        }

    def _load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over a saved state without communicating. Its round in flight is sent again."""
        device = self._like.device
        self._stale += [pending for lane in self._lanes for pending in lane.pending]
        self.memory = {name: t.to(device, copy=True) for name, t in state["memory"].items()}
        self._estimates = [t.to(device, copy=True) for t in state["estimates"]]
        self._open(state["width"], state["round"])
        self._unsent = state["sent"] is not None
        if self._unsent:
            parts = state["sent"].split([lane.codec.message_bytes for lane in self._lanes], dim=1)
            for lane, part in zip(self._lanes, parts, strict=True):
                lane.outbox.copy_(part)

    def _cut(self, width: int) -> list[slice]:
        return cut(width) if self._compressor._piecewise else [slice(0, width)]

    def _open(self, width: int, round: int) -> None:
        chunks = self._cut(width)
        lengths = {columns.stop - columns.start for columns in chunks}
        trials = {n: try_out(self._compressor, n, self._like) for n in lengths}
        if trials[max(lengths)].lossy and not self._tracking:
            raise ValueError(
                "the compressor was lossless on the first parameters, but is not on these. "
                "Pass all parameters when making the optimizer."
            )
        self._width, self._step = width, trials[max(lengths)].step
        # The rounds that gossip needs for an accuracy, which depend on the step.
        self._known_rounds: dict[float, int] = {}
        # Lanes take turns, so they share their scratch space.
        space = self._like.new_empty(3, len(self._like) * max(lengths))
        self._lanes = []
        for columns in chunks:
            rows, n = len(self._like), columns.stop - columns.start
            scratch = [flat[: rows * n].view(rows, n) for flat in space]
            parts = (self._compressor, trials[n].message, scratch)
            estimates = [estimate[:, columns] for estimate in self._estimates]
            codec = Tracking(*parts, estimates) if self._tracking else Direct(*parts)
            self._lanes.append(Lane(columns, codec, self._like, round))

    def _draws(self, round: int, reseed: bool) -> Generators:
        """Generators that depend on the seed, the node and the round alone, so runs resume."""
        if isinstance(self._compressor, Cast):
            return None
        if reseed:
            for node, generator in zip(self._network.nodes, self._generators, strict=True):
                generator.manual_seed(_seeds.derive(self._network._seed, node, round))
        return self._generators if self._network._simulated else self._generators[0]

    def _post(self, lane: Lane) -> None:
        network, graph = self._network, self.topology._graph(lane.round)
        peers = network._links.peers(graph)
        size = lane.codec.message_bytes
        if lane is self._lanes[0]:
            _finish(self._stale)
            self.topology._watch(lane.round)
            header = Header(Purpose.ROUND, self._id, lane.round)
            lane.pending.append(network._links.greet(header, peers))
            network.stats.rounds += 1
            size += HEADER_BYTES
        lane.expect(peers)
        lane.pending.append(network._links.swap(self._id, lane.outbox, lane.inboxes))
        network._count(graph, size)


def _finish(pending: list[Pending]) -> None:
    for item in pending:
        item.wait()
    pending.clear()
