"""torchdec under Hugging Face's Accelerate."""

import shutil
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.data_loader import DataLoaderDispatcher
from accelerate.optimizer import AcceleratedOptimizer
from torch import nn

from torchdec.core import Method, unwrapped
from torchdec.integrations.job import Job, advance, replaced, take_options
from torchdec.integrations.rank_files import gather
from torchdec.integrations.state_folders import PathLike, StateFolders, newest_whole, numbered
from torchdec.integrations.watches import RollCall, watch_optimizers

__all__ = ["DecentralizedAccelerator"]
_PREFIX = "checkpoint_"


class DecentralizedAccelerator(Accelerator):
    """An `Accelerator` that decentralizes the optimizers that it prepares, in place of DDP.

    It takes `Accelerator`'s arguments, `Decentralized`'s options, such as `network` and `traffic`,
    and the `buffers` of `averaged()`. Evaluate and export inside `averaged()`, or after
    `end_training()`, which leaves the mean model on every rank.

    Attributes:
        job: The prepared optimizers. It is internal.
    """

    dataloader_config: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self.job = Job(take_options(kwargs))
        super().__init__(*args, **kwargs)
        kind = self.distributed_type.value
        if not (kind == "NO" or kind.startswith("MULTI_")) or self.parallelism_config:
            raise ValueError(
                "torchdec takes the place of DDP, and cannot be combined with Accelerate's FSDP, "
                "DeepSpeed or parallelism_config. For FSDP2, use Decentralized in a plain loop."
            )
        if self.dataloader_config.dispatch_batches is None:
            self.dataloader_config = replace(self.dataloader_config, dispatch_batches=False)
        self._folders, self._seeded = StateFolders(self, self.job), False
        self.job.counters["schedulers"] = self._advance_schedulers
        self._roll_call = RollCall(self.is_local_main_process)
        # The models, and after those of each `prepare` their wrappers, as older checkpoints have.
        self._with_wrappers: list[nn.Module] = []
        if self.num_processes > 1 or self.job.site is not None:
            watch_optimizers(self._unmixed_parameters)

    def averaged(self) -> AbstractContextManager[None]:
        """A context in which the models hold the mean of all ranks'. Every rank enters it."""
        return self.job.averaged()

    def agreed(self) -> AbstractContextManager[None]:
        """A context in which they hold the weights that all last agreed on. It sends nothing."""
        return self.job.agreed()

    def prepare(self, *args: Any, device_placement: list[bool | None] | None = None) -> Any:
        # An optimizer needs its model on the device first, whatever the order of the arguments.
        objects, known = list(args), len(self._models)
        places = [None] * len(args) if device_placement is None else device_placement
        if len(places) != len(args):
            raise ValueError(f"device_placement has {len(places)} entries for {len(args)} objects.")
        models = [index for index, each in enumerate(args) if isinstance(each, nn.Module)]
        others = [index for index in range(len(args)) if index not in models]
        for indices in filter(None, (models, others)):
            given, placed = [args[i] for i in indices], [places[i] for i in indices]
            done = super().prepare(*given, device_placement=placed)
            for index, each in zip(indices, done if len(given) > 1 else [done], strict=True):
                objects[index] = each
        self._with_wrappers += dict.fromkeys([*self._models[known:], *(objects[i] for i in models)])
        return objects[0] if len(objects) == 1 else tuple(objects)

    def prepare_model(
        self, model: nn.Module, device_placement: bool | None = None, evaluation_mode: bool = False
    ) -> nn.Module:
        return super().prepare_model(
            model, device_placement, evaluation_mode or self.job.site is None
        )

    def prepare_optimizer(self, optimizer: Any, device_placement: bool | None = None) -> Any:
        if isinstance(optimizer, _Optimizer):
            self.job.add_again(optimizer.optimizer)
            return super().prepare_optimizer(optimizer)
        params = {param for group in optimizer.param_groups for param in group["params"]}
        models = [model for model in self._models if not params.isdisjoint(model.parameters())]
        if not models and any(param.device.type != self.device.type for param in params):
            raise ValueError("prepare the model with its optimizer, or before it.")
        models = list(dict.fromkeys(map(unwrapped, models)))
        model = models[0] if len(models) == 1 else nn.ModuleList(models)
        method = self.job.add(optimizer, model, self.device, self.num_processes)
        return super().prepare_optimizer(_Optimizer(method, self.job, self.scaler))

    def prepare_data_loader(self, *args: Any, **kwargs: Any) -> Any:
        if self.job.site is not None and not self._seeded:
            config, self._seeded = self.dataloader_config, True
            seed = gather(torch.initial_seed())[0] if config.data_seed is None else config.data_seed
            seed = self.job.data_seed(seed)
            self.dataloader_config = replace(config, use_seedable_sampler=True, data_seed=seed)
        loader = super().prepare_data_loader(*args, **kwargs)
        if isinstance(loader, DataLoaderDispatcher) and self.num_processes > 1:
            warnings.warn(
                "with dispatch_batches=True, rank 0 sends every batch to all ranks. Leave it out.",
                stacklevel=2,
            )
        return loader

    def free_memory(self, *objects: Any) -> Any:
        self.job.clear()
        self._with_wrappers = []
        return super().free_memory(*objects)

    @contextmanager
    def join_uneven_inputs(
        self, joinables: Any, even_batches: bool | None = None
    ) -> Iterator[None]:
        """At its end, a rank whose data have run out joins the others' exchanges."""
        even = self.even_batches if even_batches is None else even_batches
        if not even and self.job.site is not None and self.num_processes > 1:
            raise ValueError("the ranks of a site take the same steps. Keep even_batches=True.")
        samplers = [loader.batch_sampler for loader in self._dataloaders]
        with ExitStack() as contexts:
            for sampler in samplers if even_batches is not None else ():
                if hasattr(sampler, "even_batches"):
                    contexts.enter_context(replaced(sampler, even_batches=even_batches))
            yield
        with self.averaged():
            pass

    def get_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self.job.warn_unless_mean(
            "Save inside `with accelerator.averaged():`, or after accelerator.end_training()."
        )
        return super().get_state_dict(*args, **kwargs)

    def save_state(self, output_dir: PathLike | None = None, *args: Any, **kwargs: Any) -> Any:
        """Every rank calls it. Old checkpoints are deleted once all ranks have saved the new."""
        settings = self.project_configuration
        automatic = settings.automatic_checkpoint_naming
        with self._roll_call.of("save_state"), self.averaged():
            if automatic:
                output_dir = self._checkpoints / f"{_PREFIX}{self.save_iteration}"
                if any(gather(output_dir.exists())):
                    raise ValueError(f"{output_dir} exists. Call load_state() before training.")
            if output_dir is None:
                raise ValueError("save_state() needs a folder, or automatic_checkpoint_naming.")
            with (
                replaced(settings, automatic_checkpoint_naming=False),
                self._folders.saving(output_dir, settings),
            ):
                location = super().save_state(output_dir, *args, **kwargs)
        if automatic and settings.total_limit and self._folders.keeps_disk:
            for old in list(numbered(self._checkpoints, _PREFIX).values())[: -settings.total_limit]:
                shutil.rmtree(old)
        return location

    def load_state(self, input_dir: PathLike | None = None, *args: Any, **kwargs: Any) -> None:
        """Every rank calls it. With automatic naming, the numbers go on from the newest."""
        settings = self.project_configuration
        with self._roll_call.of("load_state"):
            if settings.automatic_checkpoint_naming:
                input_dir = input_dir or newest_whole(self._checkpoints, _PREFIX)
                newest = max(gather(max(numbered(self._checkpoints, _PREFIX), default=-1)))
                settings.iteration = max(settings.iteration, newest + 1)
            folder = None if input_dir is None else Path(input_dir).expanduser()
            own = None if folder is None else self._folders.read(folder)
        twice = folder and any(folder.glob(f"*model_{len(self._with_wrappers) - 1}.*"))
        longer = len(self._with_wrappers) > len(self._models)
        models = self._with_wrappers if twice and longer else self._models
        with replaced(self, _models=models), self.job.superseded(own):
            super().load_state(input_dir, *args, **kwargs)
        self._folders.load(own)
        self.job.make_up()

    def end_training(self) -> None:
        self.job.finish()
        super().end_training()

    def _unmixed_parameters(self) -> set[torch.Tensor]:
        mixed = {p for o in self.job.optimizers for g in o.param_groups for p in g["params"]}
        return {p for model in self._models for p in model.parameters() if p.requires_grad} - mixed

    def _advance_schedulers(self, steps: int) -> None:
        for each in (each for each in self._schedulers if each.step_with_optimizer):
            advance(each.scheduler, steps * (1 if each.split_batches else self.num_processes))

    @property
    def _checkpoints(self) -> Path:
        return Path(self.project_dir, "checkpoints")


class _Optimizer(AcceleratedOptimizer):
    """It shows the decentralized optimizer's `steps`, `network` and so on."""

    _is_accelerate_prepared = True

    def __init__(self, optimizer: Method, job: Job, scaler: torch.amp.GradScaler | None) -> None:
        super().__init__(optimizer, device_placement=False, scaler=scaler)
        self._job = job

    def __getattr__(self, name: str) -> Any:
        if name not in ("agreed", "averaged", "network", "solution", "steps"):
            raise AttributeError(name)
        return getattr(self._job if name in ("agreed", "averaged") else self.optimizer, name)

    def step(self, closure: Any = None) -> None:
        self._job.before_step()
        super().step(closure)

    def state_dict(self) -> dict[str, Any]:
        return self._job.state_of(self.optimizer)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._job.load(self.optimizer, state_dict)
