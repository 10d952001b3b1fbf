"""Parameters that are shards, as under FSDP2. A node then is one shard of one host's model."""

from collections.abc import Iterable
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from torchdec.network import Communicator

EQUAL_SHARDS = "A sharded model needs equally many ranks at every site, each with an equal shard."
_WITHIN_A_HOST = (
    'Shard within a host, by fully_shard(model, mesh=mesh["shard"]), and pass '
    'network=torchdec.connect(group=mesh["host"]).'
)


def is_sharded(value: Any) -> bool:
    """Whether it is a `DTensor`, whose module is slow to import."""
    return isinstance(value, Tensor) and hasattr(value, "device_mesh")


def local(value: Any) -> Any:
    """This rank's part of a `DTensor`, which shares its memory; anything else as it is."""
    return getattr(value, "_local_tensor", value)


def sharded_like(template: Any, values: Any) -> Any:
    """Undo `local`."""
    if not is_sharded(template):
        return values
    from torch.distributed.tensor import DTensor

    return DTensor.from_local(
        values.to(template.device),
        template.device_mesh,
        template.placements,
        shape=template.shape,
        stride=template.stride(),
    )


class Shard:
    """This rank's place among those that hold one model together.

    Attributes:
        name: Such as `"shard1-of-8"`, or `None` if the model is whole.
    """

    def __init__(self, params: Iterable[Tensor], model: nn.Module | None) -> None:
        sharded: list[Any] = [param for param in params if is_sharded(param)]
        meshes = sorted((param.device_mesh for param in sharded), key=lambda mesh: -mesh.size())
        self._mesh: Any = meshes[0] if meshes else None
        self._modules = _fsdp_modules(sharded, model) if sharded else []
        self.name = None
        if self._mesh is not None:
            ranks = self._mesh.mesh.flatten().tolist()
            self.name = f"shard{ranks.index(dist.get_rank())}-of-{len(ranks)}"

    def check_peers(self, comm: Communicator) -> None:
        """Unlike shards often have one shape, so nothing else would tell them apart."""
        names = [name or "the whole model" for name in comm.agree({}, self.name, str | None)]
        if odd := next((node for node, name in enumerate(names) if name != names[0]), 0):
            raise ValueError(
                f"the network would mix different shards: node 0 has {names[0]}, and node {odd} "
                f"has {names[odd]}. {EQUAL_SHARDS if comm.site.ranks else _WITHIN_A_HOST}"
            )

    def gather(self, value: Any) -> list[Any]:
        """The values of all shards of this node's model."""
        values = [value]
        for group in () if self._mesh is None else self._mesh.get_all_groups():
            parts: list[Any] = [None] * group.size()
            dist.all_gather_object(parts, values, group)
            values = [each for part in parts for each in part]
        return values

    def drop_gathered_weights(self) -> None:
        """FSDP keeps some after a forward pass, and would not see that the shards have changed."""
        for module in self._modules:
            module.reshard()


def _fsdp_modules(params: list[Tensor], model: nn.Module | None) -> list[Any]:
    from torch.distributed._composable_state import _module_state_mapping
    from torch.distributed.fsdp import FSDPModule

    # Parameters do not know their modules, but torch keeps a list of all that it has sharded.
    found = list(_module_state_mapping) if model is None else model.modules()
    ours = set(params)
    modules: list[Any] = [module for module in found if issubclass(type(module), FSDPModule)]
    return [module for module in modules if not ours.isdisjoint(module.parameters())]
