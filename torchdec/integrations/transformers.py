"""torchdec under the `Trainer` of Hugging Face's Transformers."""

import copy
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from accelerate.utils import GradientAccumulationPlugin
from transformers import Trainer, TrainerCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, rotate_checkpoints

from torchdec.integrations.accelerate import DecentralizedAccelerator
from torchdec.integrations.job import advance, take_options
from torchdec.integrations.state_folders import StateFolders, newest_whole, replaced

__all__ = ["DecentralizedTrainer"]


class DecentralizedTrainer(Trainer):
    """A `Trainer` that decentralizes its optimizer, in place of DDP.

    It takes `Trainer`'s arguments, `Decentralized`'s options, such as `network` and `traffic`, and
    the `buffers` of `averaged()`. Evaluations and checkpoints have the mean model, and so has every
    rank after `train()`. To extend a subclass: `class Ours(DecentralizedTrainer, Seq2SeqTrainer)`.
    With `evaluate_on="agreed"`, evaluations use `agreed()` instead, and send no weights.
    """

    args: Any
    accelerator: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._options = take_options(kwargs)
        super().__init__(*args, **kwargs)

    def create_accelerator_and_postprocess(self) -> None:
        # Counting the batch's tokens over all ranks would be a collective in each step.
        self.args = copy.copy(self.args)
        self.args.average_tokens_across_devices = False
        if self.args.include_num_input_tokens_seen not in ("no", False):
            warnings.warn(
                "include_num_input_tokens_seen makes all ranks meet in every step. Leave it out.",
                stacklevel=1,
            )
        super().create_accelerator_and_postprocess()
        plain = self.accelerator
        self.accelerator = DecentralizedAccelerator(
            mixed_precision=plain.mixed_precision,
            dataloader_config=plain.dataloader_config,
            dynamo_plugin=plain.state.dynamo_plugin,
            gradient_accumulation_plugin=GradientAccumulationPlugin(
                **plain.gradient_state.plugin_kwargs
            ),
            **self._options,
        )
        self._events = _Events(self.accelerator)

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is True:
            newest = newest_whole(self.args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-")
            resume_from_checkpoint = str(newest)
        self._events.resume_from(resume_from_checkpoint)
        # The user's callbacks find a checkpoint whole, and the mean at the end.
        self.callback_handler.callbacks.insert(0, self._events)
        try:
            with self._events.saving:
                return super().train(resume_from_checkpoint, *args, **kwargs)
        finally:
            self.remove_callback(self._events)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self.accelerator.job.evaluating():
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self.accelerator.job.evaluating():
            return super().predict(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        if _internal_call and output_dir is not None and self.is_in_train:
            self._events.begin_checkpoint(output_dir, self.args)
        self.accelerator.job.warn_unless_mean("A checkpoint has the mean, and so has the end.")
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        # `save_pretrained` would write on rank 0 alone, and leave the other disks without a model.
        with replaced(model, should_save_on_this_rank=lambda is_main_process: is_main_process):
            super().save_model(output_dir, _internal_call)
        if self._events.folder is not None:
            self._events.hold_rotation(self.args)


class _Events(TrainerCallback):
    """A checkpoint begins in the trainer's `save_model`, and ends in `on_save`."""

    def __init__(self, accelerator: DecentralizedAccelerator) -> None:
        self._job, self._folders = accelerator.job, StateFolders(accelerator, accelerator.job)
        self._resumed: dict[str, Any] | None = None
        self.saving = ExitStack()
        self.folder: Path | None = None

    def resume_from(self, folder: str | None) -> None:
        self._resumed = self._folders.read(folder) if folder else None

    def begin_checkpoint(self, folder: str, args: Any) -> None:
        self.saving.enter_context(replaced(self, folder=Path(folder)))
        self.saving.enter_context(self._folders.saving(folder, args, not args.save_only_model))

    def hold_rotation(self, args: Any) -> None:
        """The trainer would delete old checkpoints before the other ranks have saved."""
        self.saving.enter_context(replaced(args, save_total_limit=None))

    def on_train_begin(self, args: Any, state: Any, *_: Any, lr_scheduler: Any, **__: Any) -> None:
        def count(steps: int) -> None:
            state.global_step += steps
            advance(lr_scheduler, steps)

        self._folders.load(self._resumed)
        self._resumed, self._job.counters["trainer"] = None, count
        self._job.make_up()

    def on_save(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        folder = self.folder
        self.saving.close()
        if folder is not None and self._folders.keeps_disk:
            rotate_checkpoints(
                output_dir=str(folder.parent),
                save_total_limit=args.save_total_limit,
                best_model_checkpoint=state.best_model_checkpoint,
                use_mtime=True,
            )

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            self._job.clear()  # Every rank has loaded that mean.
        self._job.finish()
