"""torchdec under the `Trainer` of Hugging Face's Transformers."""

import math
import signal
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from accelerate.utils import GradientAccumulationPlugin
from transformers import Trainer, TrainerCallback
from transformers.trainer_jit_checkpoint import JITCheckpointCallback
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR, rotate_checkpoints

from torchdec.core import Method, workspace_of
from torchdec.integrations.accelerate import DecentralizedAccelerator
from torchdec.integrations.job import Job, advance, replaced, take_options
from torchdec.integrations.state_folders import StateFolders, newest_whole
from torchdec.integrations.watches import Gathers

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
        # It would save at a step of each rank's own choosing. Its end gives SIGTERM back.
        if (theirs := self.pop_callback(JITCheckpointCallback)) is not None:
            theirs.on_train_end(self.args, self.state, self.control)

    def create_accelerator_and_postprocess(self) -> None:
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
        self.accelerator.job.defaults = self._clipping
        self._events = _Events(self.accelerator)

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        if resume_from_checkpoint is True:
            newest = newest_whole(self.args.output_dir, f"{PREFIX_CHECKPOINT_DIR}-")
            resume_from_checkpoint = str(newest)
        self._events.resume_from(resume_from_checkpoint)
        tracks = isinstance(self.optimizer, Method) and "h" in self.optimizer.channels
        if tracks and self.args.max_grad_norm > 0:
            warnings.warn(
                "the Trainer clips before tracking's correction, which biases the result. Give "
                "max_grad_norm to the decentralized optimizer, and 0 to the Trainer's arguments.",
                stacklevel=2,
            )
        events, handler = self._events, self.callback_handler
        with ExitStack() as run:
            run.enter_context(self._without_counting_tokens())
            run.enter_context(
                events.gathers.counting(self.accelerator, lambda: self.control.should_log)
            )
            run.enter_context(
                replaced(handler, on_save=partial(events.around_save, handler.on_save))
            )
            run.enter_context(events.showing)
            run.enter_context(events.saving)
            # The user's callbacks find the mean at the end.
            handler.callbacks.insert(0, events)
            run.callback(self.remove_callback, events)
            if self.args.enable_jit_checkpoint:
                self.add_callback(last := _Preemption(self.accelerator.job, run))
                run.callback(self.remove_callback, last)
            return super().train(resume_from_checkpoint, *args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self._without_counting_tokens(), self.accelerator.job.evaluating():
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._without_counting_tokens(), self.accelerator.job.evaluating():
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

    def _load_optimizer_and_scheduler(self, *args: Any, **kwargs: Any) -> None:
        with self.accelerator.job.superseded(self._events.resumed):
            super()._load_optimizer_and_scheduler(*args, **kwargs)

    def _without_counting_tokens(self) -> AbstractContextManager[None]:
        """Counting those of all ranks' batches would be a collective in each step."""
        return replaced(self.args, average_tokens_across_devices=False)

    def _clipping(self) -> dict[str, float]:
        most = self.args.max_grad_norm
        return (
            {"max_grad_norm": most} if self._options.get("tracking") and 0 < most < math.inf else {}
        )

    def _clip_grad_norm(self, *args: Any, **kwargs: Any) -> Any:
        """With tracking, the optimizer clips. The trainer then only measures the norm."""
        return None if self._options.get("tracking") else super()._clip_grad_norm(*args, **kwargs)


class _Preemption(TrainerCallback):
    """After SIGTERM on any rank, all save and stop at one step. It is the last callback."""

    def __init__(self, job: Job, run: ExitStack) -> None:
        self._job, self._run = job, run

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        member = self._member = workspace_of(self._job.optimizers[0]).member
        before = signal.signal(signal.SIGTERM, lambda number, _: member.signal(number))
        self._run.callback(signal.signal, signal.SIGTERM, before or signal.SIG_DFL)

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._member.stop:
            control.should_save = control.should_training_stop = True
            control.should_evaluate = False  # Time is short, and a bad result may cancel the save.


class _Events(TrainerCallback):
    """A checkpoint begins in the trainer's `save_model`, and ends before the first `on_save`."""

    def __init__(self, accelerator: DecentralizedAccelerator) -> None:
        self._job, self._folders = accelerator.job, StateFolders(accelerator, accelerator.job)
        self.resumed: dict[str, Any] | None = None
        self.showing, self.saving, self.gathers = ExitStack(), ExitStack(), Gathers(self._job)
        self.folder: Path | None = None

    def resume_from(self, folder: str | None) -> None:
        self.resumed = self._folders.read(folder) if folder else None

    def begin_checkpoint(self, folder: str, args: Any) -> None:
        self.showing.enter_context(self._job.averaged())
        self.saving.enter_context(replaced(self, folder=Path(folder)))
        self.saving.enter_context(self._folders.saving(folder, args, not args.save_only_model))

    def hold_rotation(self, args: Any) -> None:
        """The trainer would delete old checkpoints before the other ranks have saved."""
        self.saving.enter_context(replaced(args, save_total_limit=None))

    def on_train_begin(self, args: Any, state: Any, *_: Any, lr_scheduler: Any, **__: Any) -> None:
        def count(steps: int) -> None:
            state.global_step += steps
            advance(lr_scheduler, steps)

        self._folders.load(self.resumed)
        self.resumed, self._job.counters["trainer"] = None, count
        self._job.make_up()

    def around_save(
        self, callbacks: Callable[..., Any], args: Any, state: Any, *rest: Any, **named: Any
    ) -> Any:
        """The callbacks find the checkpoint whole, and the mean still in the model."""
        with self.showing:
            folder = self.folder
            self.saving.close()
            if folder is not None and self._folders.keeps_disk:
                rotate_checkpoints(
                    output_dir=str(folder.parent),
                    save_total_limit=args.save_total_limit,
                    best_model_checkpoint=state.best_model_checkpoint,
                    use_mtime=True,
                )
            return callbacks(args, state, *rest, **named)

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self.gathers.begin_step()

    def on_log(self, *_: Any, **__: Any) -> None:
        self.gathers.in_step = False

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            self._job.clear()  # Every rank has loaded that mean.
        self._job.finish()
