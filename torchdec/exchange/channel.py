"""Rounds as hooks and methods see them."""

from typing import cast

from torch import Tensor

from torchdec import combinations
from torchdec.compression import Compressor
from torchdec.exchange.gossip import GossipReducer
from torchdec.exchange.quantized import ConstraintReducer, QuantizedReducer
from torchdec.exchange.reducer import Reducer
from torchdec.exchange.wire import Wire
from torchdec.network import Communicator, Network, communicator_of
from torchdec.topology import Topology


class Channel:
    """What hooks and methods talk through. Optimizers make their own.

    `channel(x)` is one round. For a `[k, n]` tensor with a row per local node, it returns
    `g · (W − I)x`: the weighted sum of differences from this round's neighbours, in `x`'s dtype.
    Both ends of an edge use the same decoded messages, so the result sums to zero over the nodes
    under any compression. The gain `g` is 1, or `1/λmax` where `W`'s negative eigenvalues would
    make the method unstable. A penalty and a `Method` of your own always have 1.

    Attributes:
        topology: The network's `Topology`.
        round: The number of rounds so far, which selects the next graph.
        memory: `[k, n]` tensors that a hook keeps between steps. They are checkpointed.

    Examples:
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
        wire = Wire(communicator_of(network), like, compressor)
        self._reducer: Reducer = GossipReducer(wire, like.shape[1], damped, precise)

    @property
    def topology(self) -> Topology:
        return self._reducer.topology

    @property
    def round(self) -> int:
        return self._reducer.round

    @property
    def memory(self) -> dict[str, Tensor]:
        return self._reducer.memory

    @memory.setter
    def memory(self, memory: dict[str, Tensor]) -> None:
        self._reducer.memory = memory

    def __call__(self, x: Tensor) -> Tensor:
        return self._reducer(x)


def reducer_of(channel: Channel) -> GossipReducer:
    """Hooks get only channels of gossip."""
    return cast(GossipReducer, channel._reducer)  # noqa: SLF001


def channel_for(reducer: Reducer) -> Channel:
    channel = Channel.__new__(Channel)
    channel._reducer = reducer  # noqa: SLF001
    return channel


def open_gossip(
    comm: Communicator,
    like: Tensor,
    compressor: Compressor | None = None,
    *,
    quantized: bool = False,
    damped: bool = False,
    precise: bool = False,
    fragments: int = 1,
    wire: Wire | None = None,
) -> GossipReducer:
    """The gossip that suits a network. `damped` and `precise` are as for a `Channel`."""
    if compressor is not None and not quantized:
        combinations.check(comm.features | {"compressor"})
    kind = QuantizedReducer if quantized else GossipReducer
    kind = ConstraintReducer if comm.constraint.rows else kind
    return kind(wire or Wire(comm, like, compressor), like.shape[1], damped, precise, fragments)
