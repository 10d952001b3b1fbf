import logging
import os
import signal
from unittest import mock

import frameworks as fw
import lightning
import pytest
import torch
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    LambdaCallback,
    ModelCheckpoint,
)
from lightning.pytorch.plugins import MixedPrecision, TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import torchdec
from torchdec.integrations.lightning import DecentralizedStrategy

logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


class Module(lightning.LightningModule):
    def __init__(self, data=None, loader=DataLoader, **options):
        super().__init__()
        self.trace, self.losses = fw.Trace(), []
        self.net, self.data = self.trace.watch(fw.Net(**options)), data or fw.examples()
        self.loader = loader

    def train_dataloader(self):
        return self.loader(self.data, batch_size=fw.BATCH)

    def val_dataloader(self):
        return DataLoader(fw.examples(16), 16)

    def training_step(self, batch):
        return self.net(**batch)["loss"]

    def optimizer_step(self, *args, **kwargs):
        super().optimizer_step(*args, **kwargs)
        self.trace.after_step(self.net)

    def validation_step(self, batch):
        self.log("loss", loss := self.net(**batch)["loss"], sync_dist=True, batch_size=1)
        self.log("own", loss, batch_size=1)
        self.losses.append((self.global_step, fw.weights(self.net)))

    def configure_optimizers(self):
        optimizer = fw.adamw(self)
        return [optimizer], [{"scheduler": fw.decay(optimizer), "interval": "step"}]


def trainer(callbacks=(), strategy=None, **changes):
    settings = {
        "accelerator": "cpu",
        "devices": int(os.environ.get("WORLD_SIZE", 1)),
        "strategy": strategy or DecentralizedStrategy(),
        "max_epochs": 2,
        "accumulate_grad_batches": fw.ACCUMULATED,
        "gradient_clip_val": fw.CLIP,
        "callbacks": list(callbacks),
        "enable_checkpointing": any(isinstance(each, ModelCheckpoint) for each in callbacks),
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(**settings | changes)


# It would take WORLD_SIZE out of the environment after each run.
LightningEnvironment.teardown = lambda self: None


def saved_weights(path):
    return fw.weights(torch.load(path, weights_only=True)["state_dict"])


def check_it_equals_a_plain_loop(folder):
    module = Module()
    in_validation = ModelCheckpoint(folder, "{step}", save_on_train_epoch_end=False, save_top_k=-1)
    in_training = ModelCheckpoint(folder, "at-{step}", every_n_train_steps=2, save_top_k=-1)
    (fitted := trainer([in_validation, in_training])).fit(module)
    plain, means = fw.plain_loop(module.trace.batches, fw.ACCUMULATED)
    fw.assert_same_steps(module.trace, plain)
    assert torch.equal(fw.weights(module), means[-1])
    assert torch.equal(saved_weights(folder / "at-step=2.ckpt"), means[1])
    fitted.validate(module, verbose=False)
    assert len(module.losses) == 4
    for step, seen in module.losses[1:]:
        assert torch.equal(seen, means[step - 1])
        assert torch.equal(saved_weights(folder / f"step={step}.ckpt"), seen)

    module, strategy = Module(), DecentralizedStrategy(traffic=1 / 10)
    trainer(strategy=strategy, precision="bf16-mixed").fit(module)
    plain, _ = fw.plain_loop(module.trace.batches, fw.ACCUMULATED, torch.bfloat16, traffic=1 / 10)
    fw.assert_same_steps(module.trace, plain)


def check_an_overflow_on_one_rank(folder):
    data = fw.examples()
    data[3] = {"x": data[3]["x"], "labels": torch.tensor([1e35])}
    module, scaler = Module(data), torch.amp.GradScaler("cpu", init_scale=4.0)
    trainer(plugins=MixedPrecision("16-mixed", "cpu", scaler), max_epochs=1).fit(module)
    assert sorted(fw.on_all_ranks(scaler.get_scale())) == [2, 4]
    plain, _ = fw.plain_loop(
        module.trace.batches, fw.ACCUMULATED, torch.float16, {"init_scale": 4.0}
    )
    fw.assert_same_steps(module.trace, plain)


def check_a_step_sends_what_a_plain_loop_does(folder):
    trainer(max_epochs=1).fit(module := Module(fw.examples(160)))
    fw.assert_same_traffic(module.trace, fw.plain_loop(module.trace.batches)[0])


def check_early_stopping(folder):
    (stopped := trainer([EarlyStopping("loss", min_delta=1e9, patience=1)], max_epochs=9)).fit(
        Module()
    )
    assert stopped.global_step == 6


class OnItsOwnDisk(ModelCheckpoint):
    """Lightning gives all ranks rank 0's path, which on other hosts is another disk."""

    def setup(self, *args, **kwargs):
        own = self.dirpath
        super().setup(*args, **kwargs)
        self.dirpath = own


def saving_to(disk, **options):
    return [OnItsOwnDisk(disk, **options)]


def kill_after(step):
    def kill(trainer, *_):
        if trainer.global_step == step:
            raise fw.KilledError

    return LambdaCallback(on_train_batch_start=kill)


def fit(callbacks, path=None, loader=DataLoader, io=None, **changes):
    module = Module(loader=loader, dropout=0.2, seed=fw.rank_and_size()[0])
    strategy = DecentralizedStrategy(traffic=1 / 60, checkpoint_io=io)
    (fitted := trainer(callbacks, strategy, **{"max_epochs": 3} | changes)).fit(
        module, ckpt_path=path
    )
    return fitted, fw.weights(module)


def check_a_resume_is_exact(folder):
    _, expected = fit([])
    for disk in fw.disks(folder):
        # The ranks' names for a checkpoint differ.
        options = {"filename": "{epoch}-{own}", "save_last": True}
        with pytest.raises(fw.KilledError):
            fit([*saving_to(disk, **options), kill_after(7)])
        assert torch.equal(fit(saving_to(disk, **options), disk / "last.ckpt")[1], expected)
        fw.on_all_ranks(None)
        names = fw.on_all_ranks(sorted(os.listdir(disk)))
        assert names[0] == names[-1]
        assert not any(name.startswith("epoch=0") for name in names[0])
        assert torch.equal(saved_weights(next(disk.glob("epoch=2*.ckpt"))), expected)

    fit(saving_to(folder, filename="validated", save_on_train_epoch_end=False), max_epochs=1)
    assert torch.equal(fit([], folder / "validated.ckpt")[1], expected)
    fit([], max_epochs=1)[0].save_checkpoint(folder / "after.ckpt")
    assert torch.equal(fit([], folder / "after.ckpt")[1], expected)


def check_it_may_validate_on_the_agreed_weights(folder):
    module, strategy = Module(), DecentralizedStrategy(evaluate_on="agreed", **fw.EVERY_2_STEPS)
    trainer(strategy=strategy).fit(module)
    seen, stepped = dict(module.losses)[3], module.trace.weights
    parameters = slice(-len(module.net.running_mean))
    assert torch.equal(seen[parameters], stepped[1][parameters])
    assert not torch.equal(seen[parameters], stepped[2][parameters])


class HandWrittenEMA(lightning.Callback):
    """It takes turns with the module's tensors, from the first hook of a validation to the last."""

    average = None

    def on_train_batch_end(self, trainer, module, *_):
        now = [param.detach().clone() for param in module.parameters()]
        self.average = [(a + b) / 2 for a, b in zip(self.average or now, now, strict=True)]

    def on_validation_start(self, trainer, module):
        for index, param in enumerate(module.parameters() if self.average else ()):
            param.data, self.average[index] = self.average[index], param.data

    on_validation_end = on_validation_start


def mean_of_emas(trace):
    """After each step, without the buffer."""
    averages = [trace.weights[0]]
    for weights in trace.weights[1:]:
        averages.append((averages[-1] + weights) / 2)
    return torch.stack(fw.on_all_ranks(torch.stack(averages))).mean(0)[:, :-8]


def check_an_ema_is_the_mean_of_all_ranks_and_leaves_training_alone(folder):
    options = {"accumulate_grad_batches": 1, "max_epochs": 2, "limit_train_batches": 3}
    trainer(**options).fit(plain := Module())
    means, close = mean_of_emas(plain.trace), torch.testing.assert_close
    for ema in (HandWrittenEMA(), EMAWeightAveraging(decay=0.5)):
        saving = ModelCheckpoint(
            folder / type(ema).__name__, "{step}", save_top_k=-1, save_on_train_epoch_end=False
        )
        (fitted := trainer([ema, saving], **options)).fit(module := Module())
        fw.assert_same_steps(module.trace, plain.trace)
        assert [step for step, _ in module.losses] == [0, 3, 6]
        for step, seen in module.losses[1:]:
            close(seen[:-8], means[step - 1])
    close((final := fw.weights(module))[:-8], means[-1])
    close(saved_weights(folder / "EMAWeightAveraging/step=3.ckpt")[:-8], means[2])
    fitted.save_checkpoint(folder / "end.ckpt")
    assert torch.equal(saved_weights(folder / "end.ckpt"), final)
    resumed = trainer([EMAWeightAveraging(decay=0.5)], **options)
    resumed.fit(module := Module(), ckpt_path=folder / "EMAWeightAveraging/step=3.ckpt")
    assert torch.equal(fw.weights(module), final)

    masters = []
    for callbacks in ([], [EMAWeightAveraging(decay=0.5)]):
        trainer(callbacks, precision="bf16-true", **options).fit(module := Module())
        masters.append(module.trace)
    fw.assert_same_steps(*masters)

    strategy = DecentralizedStrategy(evaluate_on="agreed", **fw.EVERY_2_STEPS)
    with fw.our_warnings() as texts:
        trainer([HandWrittenEMA()], strategy, **options).fit(Module())
    assert ["each rank's own" in text for text in texts] == [True]


def check_a_resume_in_an_epoch_is_exact(folder):
    options = {"loader": StatefulDataLoader, "max_epochs": 1}
    _, expected = fit(saving_to(folder, every_n_train_steps=2, filename="two"), **options)
    assert torch.equal(fit([], folder / "two.ckpt", **options)[1], expected)


class KilledInTheSecondSave(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint, path, storage_options=None):
        super().save_checkpoint(checkpoint, path)
        if "trainer" in checkpoint and checkpoint["trainer"]["epoch"] == 1:
            if fw.rank_and_size()[0] == 1:
                os.remove(path)
            raise fw.KilledError


def check_a_kill_in_a_save_to_the_same_path_loses_nothing(folder):
    _, expected = fit([])
    for disk in fw.disks(folder):
        with pytest.raises(fw.KilledError):
            fit(
                saving_to(disk, filename="last", enable_version_counter=False),
                io=KilledInTheSecondSave(),
            )
        assert torch.equal(fit([], disk / "last.ckpt")[1], expected)
    with pytest.raises(RuntimeError, match="rank 1 has found no checkpoint"):
        fit([], None if fw.rank_and_size()[0] else disk / "last.ckpt")


def check_a_run_of_ddp_goes_on(folder):
    trainer(saving_to(folder, save_last=True), "ddp", max_epochs=1).fit(Module())
    with fw.our_warnings() as texts:
        fitted, _ = fit([], folder / "last.ckpt")
    assert ["not exact" in text for text in texts] == [True]
    assert {int(state["step"]) for state in fitted.optimizers[0].state.values()} == {9}


def check_sigterm_on_one_rank_stops_all_at_one_step(folder):
    def send(trainer, *_):
        if (trainer.global_rank, trainer.global_step) == (1, 2):
            os.kill(os.getpid(), signal.SIGTERM)

    stopped = trainer([LambdaCallback(on_train_batch_start=send)], max_epochs=50)
    with pytest.raises(SIGTERMException):
        stopped.fit(Module())
    first, second = fw.on_all_ranks(stopped.global_step)
    assert first == second < 10


def check_slurms_signal_inside_a_step_saves_and_requeues(folder):
    rank, size = fw.rank_and_size()
    options = {"loader": StatefulDataLoader, "max_epochs": 2, "accumulate_grad_batches": 1}
    _, expected = fit([], **options)

    def send(trainer, *_):
        if (rank, trainer.global_step) == (size - 1, 1):
            inner = trainer.optimizers[0].optimizer
            inner.register_step_pre_hook(lambda *_: signal.raise_signal(signal.SIGUSR1))

    sender = LambdaCallback(on_train_batch_start=send)
    slurm = {"JOB_ID": 7, "NTASKS": size, "NTASKS_PER_NODE": size, "NODEID": 0}
    slurm |= {"PROCID": rank, "LOCALID": rank}
    with (
        mock.patch.dict(os.environ, {f"SLURM_{name}": str(value) for name, value in slurm.items()}),
        mock.patch("lightning.pytorch.trainer.connectors.signal_connector.call") as scontrol,
        pytest.raises(SIGTERMException),
    ):
        fit([sender], plugins=SLURMEnvironment(), default_root_dir=folder, **options)
    assert scontrol.call_args_list == [mock.call(["scontrol", "requeue", "7"])] * (rank == 0)
    assert torch.equal(fit([], folder / "hpc_ckpt_1.ckpt", **options)[1], expected)


class Manual(Module):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def configure_optimizers(self):
        return [fw.adamw(self.net.layers[0]), fw.adamw(self.net.layers[2])]

    def training_step(self, batch):
        for optimizer in self.optimizers():
            with optimizer.toggle_model():
                optimizer.zero_grad()
                self.manual_backward(self.net(**batch)["loss"])
                optimizer.step()
        with optimizer.averaged():
            fw.assert_same_on_all_ranks(fw.weights(self))
        optimizer.load_state_dict(optimizer.state_dict())


def check_two_optimizers_by_hand(folder):
    trainer(accumulate_grad_batches=1, gradient_clip_val=None).fit(module := Manual())
    fw.assert_same_on_all_ranks(fw.weights(module))


def check_the_ordinary_class_gets_a_warning(folder):
    module = Module()
    module.configure_optimizers = lambda: torchdec.Decentralized(fw.adamw(module), model=module)
    with fw.our_warnings() as texts:
        trainer(strategy="ddp").fit(module)
    assert ["DecentralizedStrategy" in text for text in texts] == [True]
    with pytest.raises(TypeError, match="trafic is neither"):
        DecentralizedStrategy(trafic=0.1)
    strategy = DecentralizedStrategy(network=torchdec.simulate("ring", 3))
    with pytest.raises(ValueError, match=r"network has 3 nodes, but .* among 2 processes"):
        trainer(strategy=strategy).fit(Module())


def check_the_other_package_takes_the_strategy_that_its_warning_names(folder):
    import pytorch_lightning as other

    from torchdec.integrations.pytorch_lightning import DecentralizedStrategy as Theirs

    class Other(other.LightningModule):
        training_step, configure_optimizers = Module.training_step, Module.configure_optimizers

        def __init__(self):
            super().__init__()
            self.net = fw.Net()

        def train_dataloader(self):
            return DataLoader(fw.examples(), fw.BATCH)

    trainer().fit(expected := Module())
    with (
        mock.patch.object(lightning, "Trainer", other.Trainer),
        mock.patch("lightning_fabric.plugins.environments.LightningEnvironment.teardown"),
    ):
        trainer(strategy=Theirs()).fit(module := Other())
        assert torch.equal(fw.weights(module), fw.weights(expected))
        module.configure_optimizers = lambda: torchdec.Decentralized(fw.adamw(module), model=module)
        with fw.our_warnings() as texts:
            trainer(strategy="ddp").fit(module)
    assert [f"{Theirs.__module__}.{Theirs.__name__}" in text for text in texts] == [True]
