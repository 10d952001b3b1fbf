"""Constants of the nodes' losses, which a user gives once or for each local node."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from torch import Tensor

from torchdec import _checks
from torchdec.network import Network

Constant: TypeAlias = float | Sequence[float] | Tensor


def per_node(name: str, constant: Any, network: object) -> list[Any]:
    """A value for each local node. Anything but a `Network` is yet to be connected, as one."""
    nodes = len(network.nodes) if isinstance(network, Network) else 1
    listed = constant.tolist() if hasattr(constant, "tolist") else constant
    values = list(listed) if isinstance(listed, list | tuple) else [listed]
    if len(values) not in (1, nodes):
        raise ValueError(
            f"{name} has {len(values)} values for {nodes} local nodes. Give one, or one each."
        )
    return values * (nodes // len(values))


def positive(name: str, constant: Any, network: object) -> list[float]:
    return [_checks.positive(name, value) for value in per_node(name, constant, network)]


def non_negative(name: str, constant: Any, network: object) -> list[float]:
    return [_checks.non_negative(name, value) for value in per_node(name, constant, network)]


def curvatures(L: Constant, mu: Constant, network: object) -> dict[str, list[float]]:
    pairs = map(_checks.curvature, per_node("L", L, network), per_node("mu", mu, network))
    return dict(zip(("L", "mu"), map(list, zip(*pairs, strict=True)), strict=True))
