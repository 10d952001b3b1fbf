"""Several optimizers, seen as one."""

from collections.abc import Iterator, MutableMapping, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchdec.core import Groups

Optimizer = torch.optim.Optimizer


class Several:
    """Each keeps its own groups and state, which this shows side by side.

    Groups keep their places, so one that is added to any optimizer comes last.
    """

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self.optimizers, self.state = list(optimizers), _States(optimizers)
        self._places: list[tuple[Optimizer, int]] = []
        params = [param for group in self.param_groups for param in group["params"]]
        if len(set(params)) < len(params):
            raise ValueError(
                "a parameter is in more than one of the optimizers, and would be stepped twice. "
                "Give each its own parameters."
            )
        first, *others = (optimizer.defaults for optimizer in optimizers)
        self.defaults = {key: first[key] for key in first if all(key in each for each in others)}

    def __repr__(self) -> str:
        return repr(self.optimizers)

    @property
    def owners(self) -> list[Optimizer]:
        """That of each group."""
        for optimizer in self.optimizers:
            known = sum(owner is optimizer for owner, _ in self._places)
            self._places += [(optimizer, i) for i in range(known, len(optimizer.param_groups))]
        return [owner for owner, _ in self._places]

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return [
            owner.param_groups[i] for owner, (_, i) in zip(self.owners, self._places, strict=True)
        ]

    def add_param_group(self, param_group: dict[str, Any]) -> NoReturn:
        raise ValueError(
            "this wraps several optimizers. Call add_param_group() on the one that is to step the "
            "parameters, on all ranks at the same step."
        )

    def state_dict(self) -> dict[str, Any]:
        """As that of one optimizer. What else each saves is under `"optimizers"`."""
        saved = {optimizer: optimizer.state_dict() for optimizer in self.optimizers}
        numbers, state, groups = _numbers(self.param_groups), dict[int, Any](), []
        for owner, i in self._places:
            group, own = saved[owner]["param_groups"][i], saved[owner]["state"]
            new = [numbers[param] for param in owner.param_groups[i]["params"]]
            state |= {
                n: own[old] for n, old in zip(new, group["params"], strict=True) if old in own
            }
            groups.append(group | {"params": new})
        rest = [
            {key: value for key, value in each.items() if key not in ("state", "param_groups")}
            for each in saved.values()
        ]
        owners = [self.optimizers.index(owner) for owner in self.owners]
        return {"state": state, "param_groups": groups, "optimizers": rest, "owners": owners}

    def arrange(self, owners: Sequence[int]) -> None:
        """Put the groups in a checkpoint's order, if it has as many of each optimizer."""
        if sorted(owners) == sorted(map(self.optimizers.index, self.owners)):
            self._places = [(self.optimizers[o], owners[:i].count(o)) for i, o in enumerate(owners)]

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """torch goes by the order of the numbers in the groups, and not by their values."""
        sizes = [
            [len(g["params"]) for g in each] for each in (saved["param_groups"], self.param_groups)
        ]
        if sizes[0] != sizes[1]:
            raise ValueError(
                f"the checkpoint's groups have {sizes[0]} tensors, and these {sizes[1]}."
            )
        rests = saved.get("optimizers") or [{}] * len(self.optimizers)
        for optimizer, rest in zip(self.optimizers, rests, strict=True):
            pairs = zip(saved["param_groups"], self.owners, strict=True)
            groups = [group for group, owner in pairs if owner is optimizer]
            own = {number for group in groups for number in group["params"]}
            state = {number: values for number, values in saved["state"].items() if number in own}
            optimizer.load_state_dict(rest | {"state": state, "param_groups": groups})


class _States(MutableMapping[Tensor, Any]):
    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self._optimizers = list(optimizers)
        self._owners: dict[Tensor, Optimizer] = {}

    def __getitem__(self, param: Tensor) -> Any:
        return self._state(param)[param]

    def __setitem__(self, param: Tensor, value: Any) -> None:
        self._state(param)[param] = value

    def __delitem__(self, param: Tensor) -> None:
        del self._state(param)[param]

    def __iter__(self) -> Iterator[Tensor]:
        return (param for optimizer in self._optimizers for param in optimizer.state)

    def __len__(self) -> int:
        return sum(len(optimizer.state) for optimizer in self._optimizers)

    def __contains__(self, param: object) -> bool:
        return any(param in optimizer.state for optimizer in self._optimizers)

    def get(self, param: Tensor, default: Any = None) -> Any:
        """Looking up a missing entry would make one."""
        return self._state(param).get(param, default)

    def _state(self, param: Tensor) -> dict[Tensor, Any]:
        if param not in self._owners:
            self._owners = {
                p: each for each in self._optimizers for p in _numbers(each.param_groups)
            }
        return self._owners[param].state


def _numbers(groups: Groups) -> dict[Tensor, int]:
    return {p: i for i, p in enumerate(p for group in groups for p in group["params"])}
