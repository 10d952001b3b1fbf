"""Warnings for what is harmless or fails loudly under DDP, and would go unnoticed here."""

import functools
import threading
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from torch import Tensor
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

from torchdec.core import Method, called_from
from torchdec.integrations.job import Job, replaced
from torchdec.integrations.rank_files import roll_call

# The seconds for which a rank waits for the others without a word.
PATIENCE = 10.0
# A loop gathers in nearly every step if it does in so many of the last ten.
_NEARLY_ALL = 8
_unmixed: list[weakref.WeakMethod[Callable[[], set[Tensor]]]] = []
_checked: weakref.WeakSet[Optimizer] = weakref.WeakSet()


def watch_optimizers(unmixed: Callable[[], set[Tensor]]) -> None:
    """Warn of a plain optimizer that steps any of the parameters that this bound method gives."""
    if not _unmixed:
        register_optimizer_step_pre_hook(_check_optimizer)
    _unmixed[:] = [*(weak for weak in _unmixed if weak()), weakref.WeakMethod(unmixed)]


def _check_optimizer(optimizer: Optimizer, *_: Any) -> None:
    if optimizer in _checked:
        return
    _checked.add(optimizer)
    if isinstance(optimizer, Method) or called_from(Method.__module__):
        return
    params = {param for group in optimizer.param_groups for param in group["params"]}
    if any((unmixed := weak()) and params & unmixed() for weak in _unmixed):
        warnings.warn(
            f"this {type(optimizer).__name__} was never prepared, so it exchanges nothing, and "
            "each rank trains its parameters alone. Step the optimizer that "
            "accelerator.prepare(optimizer) returns.",
            stacklevel=3,
        )


class RollCall:
    """Tells a main process that waits in a call which ranks have not come.

    A slow rank looks the same as one that never comes, so only the first call of a kind is watched.
    """

    def __init__(self, leads: bool) -> None:
        self._leads, self._passed = leads, set[str]()

    @contextmanager
    def of(self, call: str) -> Iterator[None]:
        def look() -> None:
            if ranks := absent():
                warnings.warn(
                    f"{call}() has waited {PATIENCE:g} seconds for the ranks {ranks}. Every rank "
                    "has a state of its own, so call it on all, and not under `if "
                    "accelerator.is_main_process`. If they are only slow, ignore this.",
                    stacklevel=1,
                )

        timer = threading.Timer(PATIENCE, look)
        if call not in self._passed:
            absent, timer.daemon = roll_call(call), True
            if self._leads:
                timer.start()
        try:
            yield
        finally:
            timer.cancel()
        self._passed.add(call)


class Gathers:
    """Counts the training steps in which the ranks meet in one of Accelerate's collectives."""

    def __init__(self, job: Job) -> None:
        self._job, self._steps = job, deque[bool](maxlen=10)
        self.in_step = self._warned = False

    def begin_step(self) -> None:
        self._steps.append(False)
        self.in_step = True

    def counting(self, accelerator: Any, logs: Callable[[], bool]) -> AbstractContextManager[None]:
        def counted(collective: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            if self.in_step and not (logs() or self._job.shows_mean or self._warned):
                self._count()
            return collective(*args, **kwargs)

        # The ranks of a site meet in every step anyway.
        apart = accelerator.num_processes > 1 and self._job.site is None
        names = ("gather", "gather_for_metrics", "reduce") if apart else ()
        calls = {name: functools.partial(counted, getattr(accelerator, name)) for name in names}
        return replaced(accelerator, **calls)

    def _count(self) -> None:
        self._steps[-1] = True
        if sum(self._steps) >= _NEARLY_ALL:
            self._warned = True
            warnings.warn(
                "the accelerator's gather() or reduce() makes all ranks meet in nearly every step, "
                "which defeats local steps. Gather metrics only when logging: under TRL's "
                "SFTTrainer, override compute_loss. Leave out include_num_input_tokens_seen.",
                stacklevel=3,
            )
