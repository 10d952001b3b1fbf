"""What the drop-in optimizers share."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn

from torchdec import _checks, combinations
from torchdec.consensus import Plan, describe_hook
from torchdec.core import Constant, Groups, Method, Params, Private, Traits, Workspace, constants
from torchdec.exchange import Reducer, Wire
from torchdec.network import Communicator, NetworkLike, for_exact_means
from torchdec.prox import L1, Box, Prox
from torchdec.registry import Entry, Kinds
from torchdec.training.assembly import open_reducer
from torchdec.training.local_steps import LocalSteps
from torchdec.training.options import Options


class Form(Protocol):
    """An algorithm: `LocalSteps` or `Triangles`. `memory` has the kinds of what it keeps."""

    plan: Plan
    memory: dict[str, Kinds]
    weighted: bool

    def settings(self, groups: Groups) -> dict[str, str]: ...
    def start(
        self, space: Workspace, groups: Groups, constants: Mapping[str, list[float]]
    ) -> dict[str, Entry]: ...
    def step(self, optimizer: torch.optim.Optimizer) -> None: ...
    def answer(self) -> list[Tensor]: ...


class DropIn(Method):
    """A `Method` that leaves its steps to a form."""

    def __init__(
        self, params: Params, network: NetworkLike, options: Options, form: Form, traits: Traits
    ) -> None:
        self._options, self._form = options, form
        features = traits.features | options.features | form.plan.features
        if form.weighted:
            given = constants.per_node("weight", options.weight, network)
            weights = [
                each if each is None else _checks.non_negative("weight", each) for each in given
            ]
            traits = traits._replace(weights=weights)
        model = params if traits.model is None and isinstance(params, nn.Module) else traits.model
        traits = traits._replace(hidden=Private(options.private, model), offload=options.offload)
        self._traits = traits._replace(hook=form.plan.hook, memory=form.memory, features=features)
        channels = ("x", "h") if options.tracking else ("x",)
        network = for_exact_means(network) if options.chooses_graph else network
        super().__init__(params, network=network, compressor=options.compressor, channels=channels)

    @property
    def rounds(self) -> int:
        """With `local_steps=None`, the rounds that the job has ended. Otherwise the job's steps."""
        return self._space.clock

    def exchange(self, weight: Constant | None = None) -> None:
        """End a round of `local_steps=None`. Every node calls it, after any number of steps.

        All then hold the same weights and normalization statistics, but for their `private` ones.

        Args:
            weight: This node's in this round alone; a list in the simulator. With 0 it sits the
                round out, and gets the result.
        """
        if not self._options.own_rounds:
            raise RuntimeError(
                "exchange() ends a round of local_steps=None, but here step() does that. Pass "
                "local_steps=None, or leave exchange() out."
            )
        weights = self._space.own_weights
        if weight is not None:
            weights = constants.non_negative("weight", weight, self.network)
        self._check_ready()
        self._begin_rounds()
        self._end_round(weights)

    def agreed(self) -> AbstractContextManager[None]:
        """A context in which the parameters hold the weights that all nodes last agreed on.

        It sends nothing, so one rank alone can evaluate or export. Those weights are the result of
        the last exact mean, which lacks the newest local steps. Buffers stay this node's own.
        Before the first step, and after a load that is not exact, the weights are as they are.
        """
        space, changes = self._space, self._first_step.changes
        if space.comm.size == 1:
            return self.solution()
        if not self._options.exact_mean:
            raise RuntimeError(
                "agreed() needs an exact mean of updates: traffic=, local_steps=None, or "
                "consensus=TreeAverage() with a compressor, outer, fragments or delay. Otherwise "
                "the nodes keep no weights in common. Use averaged() on all ranks, or solution() "
                "for this node's own."
            )
        if changes or (self._first_step.due and not space.clock):
            return self.solution()
        common = space.reducer.references[0].expand(len(space.comm.nodes), -1)
        return self._answers.showing(partial(space.layout.by_slot, common))

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        """Between two calls of `exchange`, a step involves no other node."""
        if not self._options.own_rounds:
            with super()._stepping():
                yield
            return
        self._begin_rounds()
        with torch.no_grad(), self._space.member.alone():
            self._space.pull()
            yield
            self._space.end_step()
        self.steps += 1
        self.memory["has stepped"] = True

    def _join_step(self) -> None:
        """A node that has ended its last round counts in the others' only for its last steps."""
        if not self._options.own_rounds:
            super()._join_step()
        elif not self._begin_rounds():
            self._end_round([w * ("has stepped" in self.memory) for w in self._space.own_weights])

    def _begin_rounds(self) -> bool:
        """Take a handshake that must come before the local steps, and return whether one had to."""
        thawed = self._space.unplaced(self._parameters().trained)
        if due := bool(self._first_step.due or thawed) and not self._comm.joining:
            with self._together(may_reconfigure=False):
                pass
        return due

    def _end_round(self, weights: list[float]) -> None:
        with self._together():
            cast(LocalSteps, self._form).end_round(self, weights, self._answers.average_statistics)
        self._space.clock += 1
        self.memory.pop("has stepped", None)

    def _proxes(self) -> list[Prox | None]:
        return [group["prox"] for group in self.param_groups]

    def _unfit_for_shards(self) -> frozenset[str]:
        whole = not all(isinstance(prox, L1 | Box | None) for prox in self._proxes())
        return combinations.present({"a prox on whole vectors": whole})

    def _settings(self) -> dict[str, str]:
        proxes = str([describe_hook(prox) for prox in self._proxes()])
        return self._form.settings(self.param_groups) | {"their prox": proxes}

    def _open(self, channel: str, comm: Communicator, like: Tensor) -> Reducer:
        self._options.check_period()
        device = next(param for param, _, _ in self._parameters().trained).device
        return open_reducer(
            self._options,
            self._form.plan,
            channel,
            Wire(comm, like, self._compressor, device),
            like,
        )

    def _start(self) -> dict[str, Entry]:
        if self._space.shard.name:
            combinations.check({"shards", *self._unfit_for_shards()})
        return self._form.start(self._space, self.param_groups, self._constants)

    def _update_in_place(self) -> None:
        self._form.step(self)

    def _answer(self) -> Tensor:
        rows = len(self._space.comm.nodes)
        return torch.cat([part.reshape(rows, -1) for part in self._form.answer()], dim=1)

    def _answer_by_slot(self) -> list[Tensor]:
        return self._form.answer()

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"outer loop": self._options.describe()}
