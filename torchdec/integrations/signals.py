"""Lightning's signals, put off until the step at which all ranks know of them."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchdec.core import Method, workspace_of
from torchdec.integrations.job import replaced
from torchdec.integrations.rank_files import gather

# It saves a checkpoint, and has rank 0 ask SLURM to run the job again.
_REQUEUE = "_slurm_sigusr_handler_fn"


@contextmanager
def deferred(trainer: Any, optimizer: Method, stop: type[BaseException]) -> Iterator[None]:
    """A context in which SIGTERM and SLURM's requeue signal `stop` all ranks before one batch.

    Lightning would save in the middle of a step, and broadcast a flag before each batch. It has no
    public way to turn either off.
    """
    member, signals = workspace_of(optimizer).member, trainer._signal_connector
    loop, environment = trainer.fit_loop.epoch_loop, trainer.strategy.cluster_environment
    requeue, advance, received = getattr(signals, _REQUEUE), loop.advance, set[int]()

    def notice(number: int, _: Any) -> None:
        received.add(number)
        first, launcher = member.signal(number), trainer.strategy.launcher
        if first and number == signal.SIGTERM and launcher is not None:
            launcher.kill(number)

    def advance_unless_stopped(*args: Any) -> None:
        if not member.stop:
            return advance(*args)
        if getattr(environment, "auto_requeue", False):
            number = environment.requeue_signal
            if any(gather(number in {member.stop, *received})):
                requeue(number, None)
                gather(None)  # No rank ends the job before SLURM has been asked.
        signals.received_sigterm = True
        raise stop

    handlers = {_REQUEUE: notice}
    if optimizer.network.world_size > 1:
        handlers["_sigterm_notifier_fn"] = notice
    with (
        replaced(signals, **handlers),
        replaced(loop, advance=advance_unless_stopped, _broadcast_sigterm_tensor=lambda: None),
    ):
        yield
