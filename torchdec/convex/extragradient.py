"""Saddle points."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchdec import _checks
from torchdec.compression import Compressor
from torchdec.consensus import Consensus, Exact, Plan, check_prox, describe_hook
from torchdec.convex.oracle import Oracle
from torchdec.convex.planned import Budget, Budgeted
from torchdec.core import Groups, Layout, Params, Traits, apply_prox, check_tensor, is_trained
from torchdec.exchange import Reducer, reducer_of
from torchdec.network import Communicator, NetworkLike
from torchdec.prox import Prox


class Extragradient(Budgeted):
    """Finds a saddle point of the nodes' mean loss, by stepping along the gradient one step ahead.

    With `F` the gradient, negated for the groups with `maximize=True`:

        z' = prox(consensus(z − lr · F(z)));   z = prox(consensus(z − lr · F(z')))

    On convex-concave losses it converges, also on bilinear ones, where descent with ascent spirals
    out. Keep `lr` at most `1/(2L)`, for `L` the smoothness of any node's loss.

    Args:
        params: A module, parameters, or parameter groups. A group may have its own `lr` and `prox`.
            With `maximize=True` it is the adversary. With `local=True` it belongs to its node
            alone: it is never sent or averaged, and its shapes may differ between nodes.
        lr: The step.
        network: A `Network`, or any topology to `connect` with.
        consensus: By default `Exact()`. With `Gossip`, nodes whose data differ keep a bias.
        compressor: Makes the messages smaller.
        prox: A constraint or a non-smooth term, on each group's parameters as one vector.
        steps: The run's length, if it is to have a `budget` and be `done`.
        model: The module, when `params` is not one, so that its buffers are shared and averaged.

    Examples:
        >>> import torch
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> groups = [{"params": [x]}, {"params": [y], "maximize": True}]
        >>> optimizer = Extragradient(groups, lr=0.5, steps=100)
        >>> while not optimizer.done:
        ...     optimizer.step(lambda: (x @ y).backward())
        >>> abs(x.item()) + abs(y.item()) < 1e-3
        True

    Reference:
        Beznosikov, Samokhin, Gasnikov: Distributed Saddle-Point Problems: Lower Bounds, Optimal
        Algorithms and Federated GANs. Their method is `consensus=Gossip(T)`.
    """

    def __init__(
        self,
        params: Params,
        lr: float,
        *,
        network: NetworkLike = "one-peer",
        consensus: Consensus | Exact | None = None,
        compressor: Compressor | None = None,
        prox: Prox | None = None,
        steps: int | None = None,
        model: nn.Module | None = None,
    ) -> None:
        self._length = None if steps is None else _checks.whole("steps", steps)
        self._plan = plan = Plan(consensus, None, compressor, known_constants=True)
        defaults = {"lr": _checks.positive("lr", lr), "maximize": False, "local": False}
        self._traits = Traits(
            "Extragradient",
            model,
            defaults | {"prox": prox},
            plan.hook,
            {},
            plan.features | {"Extragradient"},
            private=_local,
        )
        super().__init__(params, network=network, compressor=compressor)
        for param in _local(self.param_groups):
            check_tensor("a local parameter", param, self._comm)
        if self._length is not None:
            rounds = plan.count_rounds(reducer_of(self.channels["x"]), calls=2 * self._length)
            self.budget = Budget(self._length, 2 * self._length, rounds)

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        oracle = Oracle(self, closure)
        with self._stepping():
            self._look_ahead_and_step(oracle.evaluate)
        return oracle.loss

    def _update_in_place(self) -> None:
        """A step without gradients, for a rank that waits."""
        self._look_ahead_and_step(lambda _: None)

    def _look_ahead_and_step(self, evaluate: Callable[[dict[Layout, Tensor]], object]) -> None:
        z = ahead = {layout: layout.read() for layout in self._layouts()}
        for _ in range(2):
            evaluate(ahead)
            ahead = {layout: self._move(layout, start) for layout, start in z.items()}
        for layout, point in ahead.items():
            layout.write(point)
            layout.push()

    def _move(self, layout: Layout, z: Tensor) -> Tensor:
        groups = self.param_groups
        lrs = [_checks.non_negative("lr", group["lr"]) for group in groups]
        signed = [-lr if group["maximize"] else lr for lr, group in zip(lrs, groups, strict=True)]
        v = z - layout.per_column(signed) * layout.gradient()
        if layout is self._space.layout:
            v = self._plan(v, layout.per_column(lrs), self.channels["x"])
        strides = [0.0 if self._space.idle else lr for lr in lrs]
        return apply_prox(v, layout, [group["prox"] for group in groups], strides)

    def _layouts(self) -> list[Layout]:
        """The shared parameters, and the local ones if there are any."""
        local, parameters = Layout(self._space.layout.like), self._parameters()
        for place in parameters.places:
            if place[0] in parameters.private and is_trained(place[0]):
                local.append(*place)
        return [layout for layout in (self._space.layout, local) if layout.slots]

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> Reducer:
        return self._plan.open(comm, like)

    def _settings(self) -> dict[str, str]:
        shared = [group for group in self.param_groups if not group["local"]]
        return {
            "lr": str([float(group["lr"]) for group in shared]),
            "maximize": str([group["maximize"] for group in shared]),
            "their prox": str([describe_hook(group["prox"]) for group in shared]),
            "steps": str(self._length),
        }

    def _check_group(self, group: dict[str, Any]) -> None:
        _checks.non_negative("lr", group["lr"])
        check_prox(group["prox"])
        if ignored := group.keys() & {"momentum", "weight_decay", "betas"}:
            raise ValueError(f"Extragradient has no {min(ignored)}. Leave it out.")


def _local(groups: Groups) -> set[Tensor]:
    return {param for group in groups if group["local"] for param in group["params"]}
