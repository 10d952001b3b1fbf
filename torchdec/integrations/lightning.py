"""torchdec under Lightning's `Trainer`."""

import inspect
import math
import os
import signal
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.nn.parallel import DistributedDataParallel

from torchdec.checkpoints import random_state, set_random_state
from torchdec.core import saver_of, without_gradients, workspace_of
from torchdec.integrations.job import OPTIONS, Job, advance, take_options
from torchdec.integrations.rank_files import RankFiles, gather

__all__ = ["DecentralizedStrategy"]
# What a checkpoint has that is the same on all ranks, and may be large.
_COMMON = ("state_dict", "optimizer_states", "hyper_parameters", "datamodule_hyper_parameters")


class DecentralizedStrategy(DDPStrategy):
    """A strategy that decentralizes the module's optimizers, in place of DDP.

    It takes `DDPStrategy`'s arguments, `Decentralized`'s options, such as `network` and `traffic`,
    and the `buffers` of `averaged()`. Validation and checkpoints have the mean model, and so has
    every rank after `fit()`. Beside `name.ckpt`, `name.ckpt.ranks/` has each rank's state.
    With `evaluate_on="agreed"`, validation uses `agreed()` instead, and sends no weights.
    """

    strategy_name = "torchdec"
    optimizers: list[Any]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._job = Job(take_options(kwargs))
        known = {n for c in (DDPStrategy, DistributedDataParallel) for n in _arguments(c)}
        if unknown := sorted(kwargs.keys() - known):
            raise TypeError(f"{unknown[0]} is neither DDP's argument nor one of {sorted(OPTIONS)}.")
        super().__init__(*args, **kwargs)
        self._validation = ExitStack()
        # From the loading of a checkpoint until training starts: this rank's own part of it.
        self._resumed: dict[str, Any] | None = None
        self._resume_agreed = False
        # The checkpoints that rank 0 has deleted, and the other disks may still have.
        self._deleted: list[str] = []
        self._kept_folder: str | None = None

    def configure_ddp(self) -> None:
        """The optimizers do the communication, except inside a site."""
        if self.world_size > 1 and self._job.site is not None:
            super().configure_ddp()

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        kwargs = super().distributed_sampler_kwargs
        if self._job.site is not None:
            kwargs["seed"] = self._job.data_seed(int(os.environ.get("PL_GLOBAL_SEED", 0)))
        return kwargs

    def setup(self, trainer: Any) -> None:
        if trainer.state.fn == TrainerFn.FITTING and not self._resume_agreed:
            self._agree_on_resume(None)
        self._resume_agreed = False
        super().setup(trainer)
        for optimizer, proxy in zip(self.optimizers, self._lightning_optimizers, strict=True):
            if optimizer in self._job.optimizers:
                # The proxy is of a subclass, and would run these on its own attributes.
                for name in ("add_param_group", "load_state_dict", "solution", "state_dict"):
                    setattr(proxy, name, getattr(optimizer, name))
                proxy.averaged, proxy.agreed = self._job.averaged, self._job.agreed

    def setup_optimizers(self, trainer: Any) -> None:
        super().setup_optimizers(trainer)
        job, module = self._job, self.lightning_module
        job.clear()
        if not any(optimizer.param_groups for optimizer in self.optimizers):
            return  # Lightning's stand-in for a module that has none.
        self.optimizers = [job.add(each, module, self.root_device) for each in self.optimizers]
        for optimizer in self.optimizers:
            # Lightning would refuse to clip. `optimizer_step` answers after an overflow instead.
            optimizer._step_supports_amp_scaling = False
        self._spread_sigterm_by_rounds(trainer)

    def optimizer_step(self, optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        if optimizer not in self._job.optimizers:
            return super().optimizer_step(optimizer, *args, **kwargs)
        self._job.before_step()
        steps = optimizer.steps
        result = super().optimizer_step(optimizer, *args, **kwargs)
        if optimizer.steps == steps:  # The neighbours wait for a step that a scaler has skipped.
            with without_gradients(optimizer):
                optimizer.step()
        return result

    def on_train_start(self) -> None:
        resumed, self._resumed = self._resumed, None
        if resumed is not None and resumed["in an epoch"]:
            # The loader has drawn a seed meanwhile, which the run that saved did not.
            set_random_state(resumed["random"], self.root_device)
        self._job.counters["trainer"] = partial(_move_on, self.lightning_module.trainer)
        self._job.make_up()

    def on_validation_start(self) -> None:
        if self._fitting:
            self._validation.enter_context(self._job.evaluating())

    def on_validation_end(self) -> None:
        self._validation.close()

    def on_train_end(self) -> None:
        self._job.finish()
        self._follow_deletions()

    def teardown(self) -> None:
        self._validation.close()
        if self.lightning_module is not None:
            trainer = self.lightning_module.trainer
            vars(trainer._signal_connector).pop("_sigterm_notifier_fn", None)
            vars(trainer.fit_loop.epoch_loop).pop("_broadcast_sigterm_tensor", None)
        super().teardown()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        with self._job.averaged():
            state = super().lightning_module_state_dict()
            # The trained parameters and the buffers change back when the block ends.
            frozen = {p.data_ptr() for p in self.lightning_module.parameters()}
            for optimizer in self._job.optimizers:
                frozen -= {s.param.data_ptr() for s in workspace_of(optimizer).layout.slots}
            copies: dict[Any, Any] = {}
            for key, value in state.items():
                if hasattr(value, "data_ptr") and value.data_ptr() not in frozen:
                    # Tied weights stay one tensor.
                    place = value.data_ptr(), value.shape, value.stride(), value.dtype
                    state[key] = copies.setdefault(place, value.to("cpu", copy=True))
            return state

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        if optimizer not in self._job.optimizers:
            return super().optimizer_state(optimizer)
        return saver_of(optimizer).portable(optimizer.state_dict())

    def save_checkpoint(
        self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None
    ) -> None:
        # A name may hold a metric of this rank's own.
        name = gather(os.path.basename(filepath))[0]
        path = os.path.join(os.path.dirname(filepath), name)
        files = self._rank_files(path)
        keeps_disk = files.begin()
        if "optimizer_states" in checkpoint:
            files.write(self._own_state(checkpoint))
            checkpoint = checkpoint | {"torchdec save": files.save}
        if keeps_disk:
            self.checkpoint_io.save_checkpoint(checkpoint, path, storage_options=storage_options)
        files.end()
        self._kept_folder = os.path.dirname(path) if keeps_disk else None
        self._follow_deletions(spare=name)

    def remove_checkpoint(self, filepath: Any) -> None:
        if self.is_global_zero:
            self._delete(str(filepath))
            self._deleted.append(str(filepath))

    def load_checkpoint(
        self, checkpoint_path: Any, weights_only: bool | None = None
    ) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(checkpoint_path, weights_only=weights_only)
        if not self._fitting:
            return checkpoint
        save = self._agree_on_resume(checkpoint.get("torchdec save", -1))
        path = str(checkpoint_path)
        path = os.path.realpath(path) if os.path.islink(path) else path
        self._resumed = self._rank_files(path, weights_only).read(save)
        return checkpoint if self._resumed is None else checkpoint | self._resumed["trainer"]

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        if self._resumed is None:
            states = checkpoint["optimizer_states"]
            for optimizer, state in zip(self._job.optimizers, states, strict=False):
                self._job.load(optimizer, state)
            return
        self._job.load_own_state(self._resumed)
        set_random_state(self._resumed["random"], self.root_device)

    @property
    def _fitting(self) -> bool:
        return self.lightning_module.trainer.state.fn == TrainerFn.FITTING

    def _agree_on_resume(self, save: int | None) -> int | None:
        """Once in each `fit()`. Returns the save of rank 0's checkpoint, which all ranks have."""
        saves, self._resume_agreed = gather(save), True
        if 0 < saves.count(None) < len(saves):
            raise RuntimeError(
                f"rank {saves.index(None)} has found no checkpoint, but others have. Give all "
                "ranks the path of one that each has on its disk."
            )
        return saves[0]

    def _own_state(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        trainer = self.lightning_module.trainer
        return self._job.own_state() | {
            "trainer": {key: value for key, value in checkpoint.items() if key not in _COMMON},
            "random": random_state(self.root_device),
            "in an epoch": trainer.validating or not trainer.is_last_batch,
        }

    def _rank_files(self, path: str, weights_only: bool | None = None) -> RankFiles:
        io = self.checkpoint_io
        read = partial(io.load_checkpoint, weights_only=weights_only)
        return RankFiles(f"{path}.ranks", lambda file, state: io.save_checkpoint(state, file), read)

    def _delete(self, path: str) -> None:
        self.checkpoint_io.remove_checkpoint(path)
        self.checkpoint_io.remove_checkpoint(f"{path}.ranks")

    def _follow_deletions(self, spare: str | None = None) -> None:
        """Ranks may rank their checkpoints by metrics of their own, so rank 0 decides for all."""
        deleted, self._deleted = gather(self._deleted)[0], []
        if self._kept_folder is not None and not self.is_global_zero:
            for name in {os.path.basename(path) for path in deleted} - {spare}:
                self._delete(os.path.join(self._kept_folder, name))

    def _spread_sigterm_by_rounds(self, trainer: Any) -> None:
        """Lightning broadcasts a flag before each batch, and has no public way to turn that off."""
        member = workspace_of(self.optimizers[0]).member
        signals = trainer._signal_connector

        def notice(number: int, _: Any) -> None:
            if member.signal(signal.SIGTERM) and self.launcher is not None:
                self.launcher.kill(number)

        def stop_if_all_know() -> None:
            if member.stop:
                signals.received_sigterm = True
                raise SIGTERMException

        if self.optimizers[0].network.world_size > 1:
            signals._sigterm_notifier_fn = notice
            trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = stop_if_all_know


def _move_on(trainer: Any, steps: int) -> None:
    """Lightning counts each optimizer's steps, and a site that returns begins its epoch anew."""
    loop, count = trainer.fit_loop.epoch_loop, len(trainer.optimizers)
    automatic = trainer.lightning_module.automatic_optimization
    progress = loop.manual_optimization.optim_step_progress
    total = (
        loop.automatic_optimization.optim_progress.optimizer.step if automatic else progress
    ).total
    total.ready, total.completed = total.ready + count * steps, total.completed + count * steps
    each, epochs = trainer.num_training_batches / trainer.accumulate_grad_batches, 0
    if 0 < each < math.inf:
        epochs = max(0, trainer.global_step // (count * math.ceil(each)) - trainer.current_epoch)
    for tracker in (trainer.fit_loop.epoch_progress.current, trainer.fit_loop.epoch_progress.total):
        vars(tracker).update({name: done + epochs for name, done in vars(tracker).items()})
    for config in trainer.lr_scheduler_configs:
        advance(
            config.scheduler, (steps if config.interval == "step" else epochs) // config.frequency
        )


def _arguments(function: Callable[..., Any]) -> list[str]:
    return list(inspect.signature(function).parameters)
