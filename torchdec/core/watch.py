"""Warnings of loops that run, but do not do what they would under DDP."""

import gc
import math
import warnings
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchdec.core.callers import warn_of_framework
from torchdec.core.start import digest
from torchdec.core.workspace import Workspace
from torchdec.network import Communicator
from torchdec.transport import rank_and_size

# Neighbours compare their rates every so many steps, and remember so many of their own.
_PERIOD, _HISTORY = 12, 1024


class WrapperWatch:
    """Warns, once, of DDP or of a framework's ordinary class around the optimizer.

    Attributes:
        under_ddp: The parameters that DDP reduces inside a site, where it belongs.
    """

    def __init__(self, model: nn.Module | None, params: list[Tensor], comm: Communicator) -> None:
        # DDP does not reduce a parameter that is thawed later.
        self._trained = {param for param in params if param.requires_grad}
        modules = () if model is None or comm.site.ranks else model.modules()
        self._done = any(isinstance(module, DistributedDataParallel) for module in modules)
        self.under_ddp: set[Tensor] = set()
        if self._done:
            _warn_of_ddp()

    def look(self, space: Workspace, params: list[Tensor]) -> None:
        """In the first step, by when the model has been wrapped."""
        done, self._done, comm = self._done or space.integrated, True, space.comm
        done = done or warn_of_framework()
        if comm.site.ranks:
            self.under_ddp = _under_ddp() & self._trained if comm.site.size > 1 else set()
            if not space.reducer.wire.masked:
                _compare_batches(space)
        elif not (done or comm.local or _under_ddp().isdisjoint(params)):
            _warn_of_ddp()


def _under_ddp() -> set[Tensor]:
    """What a DDP of the whole process group reduces. Parameters do not know their wrapper."""
    kinds = [DistributedDataParallel, *DistributedDataParallel.__subclasses__()]
    return {
        param
        for found in gc.get_referrers(*kinds)
        if type(found) in kinds and hasattr(found, "reducer")
        if found.process_group.size() == rank_and_size(None)[1]
        for name, param in found.module.named_parameters()
        if name not in found.parameters_to_ignore
    }


def _compare_batches(space: Workspace) -> None:
    """Equal weights give equal gradients only on equal data. 32 bits tell nothing else of them."""
    gradient = space.layout.gradient()
    own = digest([gradient])[:8] if gradient.any() else None
    digests = space.comm.gather(own, str | None)
    alike = [node for node, theirs in digests.items() if theirs and theirs == own]
    if len(alike) > 1 and space.comm.site.rank == 0:
        warnings.warn(
            f"the sites {alike} have the same gradient, so they draw the same batches. If they "
            "hold one data set, give its sampler rank=network.rank and "
            "num_replicas=network.world_size.",
            stacklevel=1,
        )


def _warn_of_ddp() -> None:
    warnings.warn(
        "the model is wrapped in DistributedDataParallel, whose all-reduce still runs in "
        "every backward(). Drop the wrapper: the optimizer does the communication.",
        stacklevel=1,
    )


class NoRateError(KeyError, ValueError):
    def __str__(self) -> str:
        return (
            "this optimizer sets its own steps, as from L and mu, so its groups have no lr for a "
            "scheduler to change. Drop the scheduler, or use DecentralizedSTM(model, lr=...)."
        )


class GroupWithoutRate(dict[str, Any]):
    """A parameter group that tells a scheduler why it has no `lr`."""

    def __missing__(self, key: str) -> NoReturn:
        raise NoRateError if key == "lr" else KeyError(key)


class _Rates(NamedTuple):
    """The first group's rate, and the sum of all groups'."""

    steps: int
    clock: int
    first: float
    total: float


class RateWatch:
    """Compares learning rates with the neighbours', by notes that no one waits for.

    After uneven steps, schedules by the step agree at equal `steps`, and schedules by the epoch at
    an equal `clock`. Only rates that agree in neither way get the warning.
    """

    def __init__(self, comm: Communicator, topic: int) -> None:
        self._comm, self._topic, self._warned, self._loads = comm, topic, False, 0
        # Plain tuples, which the garbage collector does not track.
        self._own: deque[tuple[int, int, float, float]] = deque(maxlen=_HISTORY)
        self._early: list[tuple[int, _Rates]] = []

    def forget(self) -> None:
        """Follow the loading of a checkpoint, after which steps are taken again."""
        self._loads, self._early = self._loads + 1, []
        self._own.clear()

    def look(self, groups: Sequence[dict[str, Any]], steps: int, clock: int) -> None:
        """Follow a step of this rank's own."""
        if not (rates := [float(g["lr"]) for g in groups if g.get("lr") is not None]):
            return
        self._own.append((steps, clock, rates[0], sum(rates)))
        if steps % _PERIOD == 0:
            self._comm.transport.send_note(self._topic, [self._loads, self._own[-1]])
        take = partial(self._comm.take_note, self._topic, tuple[int, _Rates])
        taken = iter(take, None)
        fresh = [(peer, _Rates(*rates)) for peer, (loads, rates) in taken if loads == self._loads]
        notes, self._early = self._early[-_HISTORY:] + fresh, []
        for peer, theirs in notes:
            if theirs.steps > steps or theirs.clock > clock:
                self._early.append((peer, theirs))
            elif not self._warned:
                self._compare(peer, theirs)

    def _compare(self, peer: int, theirs: _Rates) -> None:
        by_steps = next(
            (own for own in map(_Rates._make, reversed(self._own)) if own.steps == theirs.steps),
            None,
        )
        by_clock = next(
            (own for own in map(_Rates._make, reversed(self._own)) if own.clock == theirs.clock),
            None,
        )
        if by_steps is None or by_clock is None:
            return
        if not any(math.isclose(o.total, theirs.total, rel_tol=1e-6) for o in (by_steps, by_clock)):
            self._warned = True
            warnings.warn(
                f"the ranks' learning rates differ at step {theirs.steps}: the first group's is "
                f"{by_steps.first:g} on rank {self._comm.nodes[0]}, and {theirs.first:g} on rank "
                f"{peer}. That weights their data unequally. Give all ranks one schedule, and "
                "give ReduceLROnPlateau the same loss on all, such as the mean of theirs.",
                stacklevel=1,
            )
