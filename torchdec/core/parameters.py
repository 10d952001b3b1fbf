"""Which of an optimizer's tensors are trained, and which are shared with the other nodes."""

from typing import TypeAlias

from torch import Tensor

from torchdec.core.traits import Groups, Traits

# A parameter, its position among all of the optimizer's, and its group's index.
Place: TypeAlias = tuple[Tensor, int, int]


class Parameters:
    """As they are now. Users add groups, and freeze and thaw parameters, at any time."""

    def __init__(self, groups: Groups, traits: Traits) -> None:
        owners = {param: index for index, group in enumerate(groups) for param in group["params"]}
        self.places: list[Place] = [(p, i, group) for i, (p, group) in enumerate(owners.items())]
        self.all, self.hidden = list(owners), traits.hidden
        self.private = traits.private(groups) | self.hidden.params
        self.model, self.planned = traits.model, traits.planned

    @property
    def trained(self) -> list[Place]:
        return [each for each in self.places if each[0] not in self.private and is_trained(each[0])]

    @property
    def shared(self) -> list[Tensor]:
        """What a rank gets from another at its start."""
        model = [] if self.model is None else [*self.model.parameters(), *self.model.buffers()]
        private = self.private.union(self.hidden.tensors)
        return [t for t in dict.fromkeys([*self.all, *model]) if t not in private]

    @property
    def personal(self) -> list[Place]:
        """The user's private ones."""
        return [place for place in self.places if place[0] in self.hidden.params]


def is_trained(param: Tensor) -> bool:
    """torch steps whatever has a gradient, also if it was thawed only for `backward()`."""
    return (param.requires_grad or param.grad is not None) and param.numel() > 0
