import os
import time

import frameworks as fw
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from accelerate.utils import DataLoaderConfiguration, ProjectConfiguration
from safetensors.torch import load_file
from torch.utils.data import DataLoader, IterableDataset

import torchdec
from torchdec.core import workspace_of
from torchdec.integrations import watches
from torchdec.integrations.accelerate import DecentralizedAccelerator


class Job:
    def __init__(
        self, kind=DecentralizedAccelerator, model=None, data=None, scaler=None, **options
    ):
        AcceleratorState._reset_state()
        GradientState._reset_state()
        self.accelerator = kind(
            cpu=True,
            gradient_accumulation_steps=fw.ACCUMULATED,
            step_scheduler_with_optimizer=False,
            **options,
        )
        self.accelerator.scaler = scaler and torch.amp.GradScaler("cpu", **scaler)
        self.trace, model = fw.Trace(), model or fw.Net()
        optimizer, loader = fw.adamw(model), DataLoader(data or fw.examples(), fw.BATCH)
        self.optimizer, self.model, self.loader, self.scheduler = self.accelerator.prepare(
            optimizer, self.trace.watch(model), loader, fw.decay(optimizer)
        )

    def epoch(self, after_step=lambda: None):
        accelerator = self.accelerator
        for batch in self.loader:
            with accelerator.accumulate(self.model):
                accelerator.backward(self.model(**batch)["loss"])
                if accelerator.sync_gradients:
                    if accelerator.scaler:  # Accelerate itself scales only on a GPU.
                        accelerator.scaler.unscale_(self.optimizer.optimizer)
                    accelerator.clip_grad_norm_(self.model.parameters(), fw.CLIP)
                self.optimizer.step()
                self.optimizer.zero_grad()
            if accelerator.sync_gradients:
                self.scheduler.step()
                self.trace.after_step(self.model)
                after_step()
        return self


def check_it_equals_a_plain_loop(folder):
    for options, ours, plain in [
        ({}, {}, {}),
        ({"traffic": 1 / 10}, {"mixed_precision": "bf16"}, {"dtype": torch.bfloat16}),
    ]:
        job = Job(**options, **ours).epoch().epoch()
        trace, means = fw.plain_loop(job.trace.batches, fw.ACCUMULATED, **options, **plain)
        fw.assert_same_steps(job.trace, trace)
        with job.accelerator.averaged():
            assert torch.equal(fw.weights(job.model), means[-1])
            with pytest.raises(RuntimeError, match="inside averaged"):
                job.optimizer.step()
        assert torch.equal(fw.weights(job.model), trace.weights[-1])
        assert job.optimizer.steps == len(trace.weights)


def overflowing():
    """Rank 1's first step."""
    data = fw.examples()
    data[2] = {"x": data[2]["x"], "labels": torch.tensor([1e35])}
    return data


def check_an_overflow_on_one_rank(folder):
    job = Job(data=overflowing(), scaler={"init_scale": 2.0**16}).epoch()
    assert fw.on_all_ranks(job.accelerator.scaler.get_scale()) == [2**16, 2**15]
    plain, _ = fw.plain_loop(job.trace.batches, fw.ACCUMULATED, scaler={"init_scale": 2.0**16})
    fw.assert_same_steps(job.trace, plain)
    job.accelerator.save_state(folder)
    resumed = Job(scaler={"init_scale": 1.0})
    resumed.accelerator.load_state(folder)
    assert resumed.accelerator.scaler.get_scale() == job.accelerator.scaler.get_scale()


class Stream(IterableDataset):
    def __iter__(self):
        return iter(fw.examples(160))


def check_a_step_sends_what_a_plain_loop_does(folder):
    job = Job(data=Stream()).epoch()
    fw.assert_same_traffic(job.trace, fw.plain_loop(job.trace.batches)[0])


def automatic(folder, **options):
    settings = ProjectConfiguration(str(folder), automatic_checkpoint_naming=True, total_limit=1)
    model = fw.Net(dropout=0.2, seed=fw.rank_and_size()[0])
    return Job(model=model, project_config=settings, traffic=1 / 60, **options)


def check_a_resume_is_exact(folder):
    expected = fw.weights(automatic(folder).epoch().epoch().epoch().model)
    for disk in fw.disks(folder):
        first = automatic(disk)
        first.accelerator.save_state()
        first.epoch()
        with first.accelerator.averaged():
            mean = fw.weights(first.model)
            saved = first.accelerator.save_state()
        assert torch.equal(fw.weights(load_file(saved / "model.safetensors")), mean)
        for _ in range(2):
            resumed = automatic(disk)
            resumed.accelerator.load_state()
            resumed.epoch().accelerator.save_state()
        assert torch.equal(fw.weights(resumed.model), expected)
        fw.on_all_ranks(None)
        assert os.listdir(disk / "checkpoints") == ["checkpoint_3"]


def check_a_kill_in_a_save_loses_nothing(folder):
    for disk in fw.disks(folder):
        job = automatic(disk).epoch()
        job.accelerator.save_state()
        expected = fw.weights(job.model)

        def kill(*_):
            raise fw.KilledError

        job.accelerator.register_save_state_pre_hook(kill)
        with pytest.raises(fw.KilledError):
            job.epoch().accelerator.save_state()
        resumed = automatic(disk)
        resumed.accelerator.load_state()
        assert torch.equal(fw.weights(resumed.model), expected)
        with pytest.raises(RuntimeError, match="cannot read their states"):
            resumed.accelerator.load_state(disk / "checkpoints/checkpoint_1")


def check_each_rank_keeps_its_place_in_a_stateful_loader(folder):
    def job():
        return Job(dataloader_config=DataLoaderConfiguration(use_stateful_dataloader=True))

    whole = job()
    whole.epoch(lambda: whole.optimizer.steps == 1 and whole.accelerator.save_state(folder))
    resumed = job()
    resumed.accelerator.load_state(folder)
    assert torch.equal(fw.weights(resumed.epoch().model), fw.weights(whole.model))


def check_a_run_of_ddp_goes_on(folder):
    ddp = Job(Accelerator).epoch()
    ddp.accelerator.save_state(folder)
    ddp.accelerator.wait_for_everyone()
    job = Job()
    with fw.our_warnings() as texts:
        job.accelerator.load_state(folder)
    assert ["not exact" in text for text in texts] == [True]
    assert job.optimizer.state[job.model.layers[0].weight]["step"] == 3
    job.epoch()


def check_uneven_inputs(folder):
    job = Job(data=fw.examples(17))
    with job.accelerator.join_uneven_inputs([job.model], even_batches=False):
        job.epoch()
    assert fw.on_all_ranks(job.optimizer.steps) == [3, 2]


def check_the_ordinary_class_gets_a_warning(folder):
    model = fw.Net()
    ours = torchdec.Decentralized(fw.adamw(model), model=model)
    model, optimizer = Accelerator(cpu=True).prepare(model, ours)
    with fw.our_warnings() as texts:
        optimizer.step()
        optimizer.step()
    assert ["DecentralizedAccelerator" in text for text in texts] == [True]
    with pytest.raises(ValueError, match="traffic would have no effect"):
        DecentralizedAccelerator(cpu=True, traffic=0.1).prepare(ours)


def check_mistakes_get_a_warning_and_correct_programs_none(folder):
    accelerator, batch = DecentralizedAccelerator(cpu=True), fw.examples()[0]
    nets = teacher, first, second, by_hand, forgotten = accelerator.prepare(
        *(fw.Net() for _ in range(5))
    )
    optimizers = [*accelerator.prepare(fw.adamw(first), fw.adamw(second))]
    optimizers += [torchdec.Decentralized(fw.adamw(by_hand), model=by_hand), fw.adamw(fw.Net())]
    for more, expected in ([], []), ([fw.adamw(forgotten)], [True]):
        with fw.our_warnings() as texts:
            for optimizer in 2 * (optimizers + more):
                accelerator.backward(sum(net(**batch)["loss"] for net in nets))
                optimizer.step()
        assert ["AdamW was never prepared" in text for text in texts] == expected
    assert teacher.layers[0].weight.grad is not None

    watches.PATIENCE = 1.0
    for late in (False, True):
        accelerator = Job().epoch().accelerator
        accelerator.register_save_state_pre_hook(lambda *_, wait=1.2 * (not late): time.sleep(wait))
        accelerator.wait_for_everyone()
        leads = accelerator.is_main_process
        with fw.our_warnings() as texts:
            time.sleep(2 * (late and not leads))
            accelerator.save_state(folder)
        assert ["for the ranks [1]" in text for text in texts] == [True] * (late and leads)


def check_a_compiled_model_is_registered_once(folder):
    def prepared(seed):
        AcceleratorState._reset_state()
        accelerator = DecentralizedAccelerator(cpu=True, dynamo_backend="eager", buffers=["*"])
        nets = [fw.Net(seed=seed), fw.Net(seed=seed + 1)]
        compiled = [accelerator.prepare(net, fw.adamw(net))[0] for net in nets]
        assert accelerator._models == nets != compiled
        return accelerator, nets, compiled

    accelerator, nets, compiled = prepared(0)
    nets[0].running_mean += accelerator.process_index
    accelerator.save_state(folder / "once")
    assert len(list(folder.glob("once/model*"))) == 2
    # Older checkpoints have each wrapper as a model too.
    accelerator._models = [nets[0], compiled[0], nets[1], compiled[1]]
    workspace_of(accelerator.job.optimizers[0]).model = torch.nn.ModuleList(accelerator._models[:2])
    accelerator.save_state(folder / "twice")
    for name in ("once", "twice"):
        accelerator, loaded, _ = prepared(2)
        accelerator.load_state(folder / name)
        assert all(map(torch.equal, map(fw.weights, loaded), map(fw.weights, nets)))


def check_the_end_leaves_the_mean(folder):
    job = Job().epoch()
    trace, means = fw.plain_loop(job.trace.batches, fw.ACCUMULATED)
    leads = job.accelerator.is_main_process
    if leads:
        with pytest.warns(UserWarning, match="rank 0's own weights"):
            job.accelerator.save_model(job.model, folder)
        assert torch.equal(fw.weights(load_file(folder / "model.safetensors")), trace.weights[-1])
    job.accelerator.end_training()
    assert torch.equal(fw.weights(job.model), means[-1])
    if leads:
        with fw.our_warnings() as texts:
            job.accelerator.save_model(job.model, folder)
        assert not texts
        assert torch.equal(fw.weights(load_file(folder / "model.safetensors")), means[-1])
