"""What the strategy adds to the `DDPStrategy` of either of Lightning's two packages."""

import inspect
import math
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torchdec import _streaming
from torchdec.checkpoints import load_lazily, random_state, set_random_state, write_whole
from torchdec.core import saver_of, without_gradients, workspace_of
from torchdec.integrations.job import OPTIONS, Job, advance, lent_state, take_options
from torchdec.integrations.rank_files import RankFiles, gather
from torchdec.integrations.signals import deferred
from torchdec.integrations.validation import Validation

if TYPE_CHECKING:
    from lightning.pytorch.strategies import DDPStrategy as _Base
else:
    _Base = object

# `WeightAveraging` moves the model to this key, and puts its average in "state_dict".
_TRAINED = "current_model_state"
# What a checkpoint has that is the same on all ranks, and may be large.
_COMMON = {"state_dict", "optimizer_states", "hyper_parameters", "datamodule_hyper_parameters"}


class Decentralizing(_Base):
    """A subclass lists a `DDPStrategy` after it, and sets `_stop` to its `SIGTERMException`."""

    _stop: type[BaseException]
    strategy_name = "torchdec"
    optimizers: list[Any]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._job = Job(take_options(kwargs))
        known = {n for c in (super().__init__, DistributedDataParallel) for n in _arguments(c)}
        if unknown := sorted(kwargs.keys() - known):
            raise TypeError(f"{unknown[0]} is neither DDP's argument nor one of {sorted(OPTIONS)}.")
        super().__init__(*args, **kwargs)
        # What is changed in the trainer's loops, for the time of one `fit()`.
        self._validation, self._changes = Validation(self._job), ExitStack()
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
        if self._fitting and not self._resume_agreed:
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
        self._changes.close()  # The tuner sets up optimizers again within one `fit()`.
        if not any(optimizer.param_groups for optimizer in self.optimizers):
            return  # Lightning's stand-in for a module that has none.
        self.optimizers = [
            job.add(each, module, self.root_device, self.world_size) for each in self.optimizers
        ]
        for optimizer in self.optimizers:
            # Lightning would refuse to clip. `optimizer_step` answers after an overflow instead.
            optimizer._step_supports_amp_scaling = False
        self._changes.enter_context(deferred(trainer, self.optimizers[0], self._stop))
        self._changes.enter_context(
            self._validation.enclosing(trainer.fit_loop.epoch_loop.val_loop)
        )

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

    def on_train_end(self) -> None:
        self._job.finish()
        self._follow_deletions()

    def teardown(self) -> None:
        self._changes.close()
        super().teardown()

    def lightning_module_state_dict(self) -> dict[str, Any]:
        with self._job.averaged(), self._validation.mean_of_swapped():
            state = super().lightning_module_state_dict()
            state.update(_copies(self._changing(state)))
            return state

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        if optimizer not in self._job.optimizers:
            return super().optimizer_state(optimizer)
        return saver_of(optimizer).portable(lent_state(optimizer))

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
        if _TRAINED in checkpoint:
            checkpoint = checkpoint | {"state_dict": self._mean_of_averages(checkpoint)}
        if keeps_disk:
            self._write(path, checkpoint, storage_options)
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
        path = str(checkpoint_path)
        path = os.path.realpath(path) if os.path.islink(path) else path
        if self._fitting and self._streams(path) and os.path.isdir(f"{path}.ranks"):
            checkpoint = load_lazily(Path(path), weights_only)  # Its moments are never read.
        else:
            checkpoint = super().load_checkpoint(checkpoint_path, weights_only=weights_only)
        if not self._fitting:
            return checkpoint
        save = self._agree_on_resume(checkpoint.get("torchdec save", -1))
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
        return self.lightning_module.trainer.state.fn == "fit"

    def _agree_on_resume(self, save: int | None) -> int | None:
        """Once in each `fit()`. Returns the save of rank 0's checkpoint, which all ranks have."""
        saves, self._resume_agreed = gather(save), True
        if 0 < saves.count(None) < len(saves):
            raise RuntimeError(
                f"rank {saves.index(None)} has found no checkpoint, but others have. Give all "
                "ranks the path of one that each has on its disk."
            )
        return saves[0]

    def _changing(self, state: dict[str, Any]) -> dict[str, Tensor]:
        """Of the module's state, the trained parameters and the buffers."""
        frozen = {p.data_ptr() for p in self.lightning_module.parameters()}
        for optimizer in self._job.optimizers:
            frozen -= {s.param.data_ptr() for s in workspace_of(optimizer).layout.slots}
        return {
            k: v for k, v in state.items() if isinstance(v, Tensor) and v.data_ptr() not in frozen
        }

    def _mean_of_averages(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        """An average over time is linear, so the mean of the ranks' is that of the mean model."""
        own = checkpoint["state_dict"]
        if self._job.finished:  # The callback has left its average in the module.
            return {key: checkpoint[_TRAINED].get(key, value) for key, value in own.items()}
        state = self._changing(super().lightning_module_state_dict())
        state = {key: tensor for key, tensor in state.items() if key in own}
        with self._job.borrowed():
            for key, tensor in state.items():
                tensor.copy_(own[key])
            self._job.average()
            return own | _copies(state)

    def _own_state(self, checkpoint: dict[str, Any]) -> dict[str, Any]:
        trainer = self.lightning_module.trainer
        common = _COMMON - {"state_dict"} | {_TRAINED} if _TRAINED in checkpoint else _COMMON
        return self._job.own_state() | {
            "trainer": {key: value for key, value in checkpoint.items() if key not in common},
            "random": random_state(self.root_device),
            "in an epoch": trainer.validating or not trainer.is_last_batch,
        }

    def _rank_files(self, path: str, weights_only: bool | None = None) -> RankFiles:
        def read(file: str) -> Any:
            if not self._streams(file):
                return self.checkpoint_io.load_checkpoint(file, weights_only=weights_only)
            state = load_lazily(Path(file).expanduser(), weights_only)
            # Callbacks keep the tensors that they are given.
            return state | {"trainer": _streaming.pour(state["trainer"])}

        return RankFiles(f"{path}.ranks", self._write, read)

    def _write(self, path: str, state: dict[str, Any], options: Any = None) -> None:
        if options is None and self._streams(path):
            file = Path(path).expanduser()
            write_whole(file, state, file.with_name(f".{self.global_rank}-{os.getpid()}.partial"))
        else:
            self.checkpoint_io.save_checkpoint(state, path, storage_options=options)

    def _streams(self, path: str) -> bool:
        """Lightning's own plugin holds a whole file in memory, which a local disk does not need."""
        return type(self.checkpoint_io).__name__ == "TorchCheckpointIO" and ":" not in path

    def _delete(self, path: str) -> None:
        self.checkpoint_io.remove_checkpoint(path)
        self.checkpoint_io.remove_checkpoint(f"{path}.ranks")

    def _follow_deletions(self, spare: str | None = None) -> None:
        """Ranks may rank their checkpoints by metrics of their own, so rank 0 decides for all."""
        deleted, self._deleted = gather(self._deleted)[0], []
        if self._kept_folder is not None and not self.is_global_zero:
            for name in {os.path.basename(path) for path in deleted} - {spare}:
                self._delete(os.path.join(self._kept_folder, name))


def _copies(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """On the CPU. Tied weights stay one tensor."""
    places = {key: (t.data_ptr(), t.shape, t.stride(), t.dtype) for key, t in state.items()}
    copies = {places[key]: tensor.to("cpu", copy=True) for key, tensor in state.items()}
    return {key: copies[place] for key, place in places.items()}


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
