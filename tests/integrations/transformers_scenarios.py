import shutil
import signal

import frameworks as fw
import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file
from transformers import GPT2Config, GPT2LMHeadModel, TrainerCallback, TrainingArguments

import torchdec
from torchdec.integrations.transformers import DecentralizedTrainer

transformers.logging.disable_progress_bar()


def arguments(folder, **changes):
    settings = {
        "use_cpu": True,
        "per_device_train_batch_size": fw.BATCH,
        "gradient_accumulation_steps": fw.ACCUMULATED,
        "max_grad_norm": fw.CLIP,
        "learning_rate": fw.LR,
        "num_train_epochs": 2,
        "save_strategy": "no",
        "disable_tqdm": True,
        "log_level": "error",
    }
    return TrainingArguments(str(folder), **settings | changes)


class AfterStep(TrainerCallback):
    def __init__(self, action):
        self.action = action

    def on_step_end(self, args, state, control, **_):
        self.action(state.global_step)


def traced(args, data=None, kind=DecentralizedTrainer, **options):
    model, trace = fw.Net(), fw.Trace()
    optimizer = fw.adamw(model)
    trainer = kind(
        trace.watch(model),
        args,
        train_dataset=data or fw.examples(),
        eval_dataset=fw.examples(16),
        optimizers=(optimizer, fw.decay(optimizer)),
        callbacks=[AfterStep(lambda _: trace.after_step(model))],
        **options,
    )
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer, trace


def check_it_equals_a_plain_loop(folder):
    every = {"eval_strategy": "steps", "save_strategy": "steps"}
    every |= {"eval_steps": 2, "save_steps": 3, "logging_steps": 1}
    trainer, trace = traced(arguments(folder, **every))
    trainer.train()
    plain, means = fw.plain_loop(trace.batches)
    fw.assert_same_steps(trace, plain)
    assert torch.equal(fw.weights(trainer.model), means[-1])
    assert torch.equal(fw.weights(load_file(folder / "checkpoint-3/model.safetensors")), means[2])
    losses = [log["eval_loss"] for log in trainer.state.log_history if "eval_loss" in log]
    assert losses == pytest.approx([fw.loss_of(m, fw.examples(16)) for m in means[1::2]], rel=1e-5)
    assert sum("loss" in log for log in trainer.state.log_history) == len(means)

    trainer, trace = traced(arguments(folder, bf16=True), traffic=1 / 10)
    trainer.train()
    fw.assert_same_steps(trace, fw.plain_loop(trace.batches, dtype=torch.bfloat16, traffic=0.1)[0])


def check_later_arguments_count_and_on_save_finds_the_mean(folder):
    trainer, trace = traced(args := arguments(folder, average_tokens_across_devices=True))
    args.max_steps, args.save_strategy, trainer.args.save_steps = 4, "steps", 2
    before, seen = args.to_dict(), {}

    class OnSave(TrainerCallback):
        def on_save(self, args, state, control, model, **_):
            saved = folder / f"checkpoint-{state.global_step}"
            assert len(list(saved.glob("torchdec/*.pt"))) == 2
            assert torch.equal(
                fw.weights(load_file(saved / "model.safetensors")), fw.weights(model)
            )
            seen[state.global_step] = fw.weights(model)

    trainer.add_callback(OnSave())
    trainer.train()
    assert trainer.args is args
    assert args.to_dict() == before
    plain, means = fw.plain_loop(trace.batches)
    fw.assert_same_steps(trace, plain)
    assert list(seen) == [2, 4]
    assert all(torch.equal(seen[step], means[step - 1]) for step in seen)


def check_clipping_follows_trackings_correction(folder):
    trainer, trace = traced(arguments(folder, max_grad_norm=9, logging_steps=1), tracking=True)
    trainer.args.max_grad_norm = fw.CLIP
    trainer.train()
    plain, _ = fw.plain_loop(trace.batches, clip=False, tracking=True, max_grad_norm=fw.CLIP)
    fw.assert_same_steps(trace, plain)
    assert trainer.state.log_history[0]["grad_norm"] > fw.CLIP

    trainer, _ = traced(arguments(folder, max_steps=1))
    trainer.optimizer = torchdec.Decentralized(
        trainer.optimizer, model=trainer.model, tracking=True
    )
    with fw.our_warnings() as texts:
        trainer.train()
    assert ["clips before" in text for text in texts] == [True]


def check_a_gather_in_every_step_gets_a_warning(folder):
    class GathersToLog(DecentralizedTrainer):
        def log(self, *args):
            self.accelerator.gather(torch.ones(1))
            super().log(*args)

    class GathersToTrain(GathersToLog):
        def compute_loss(self, *args, **kwargs):
            self.accelerator.gather_for_metrics(torch.ones(1))
            return super().compute_loss(*args, **kwargs)

    every = {"max_steps": 10, "logging_steps": 1, "eval_strategy": "steps", "eval_steps": 1}
    for kind, expected in (GathersToLog, []), (GathersToTrain, [True]):
        with fw.our_warnings() as texts:
            traced(arguments(folder, **every), kind=kind)[0].train()
        assert ["defeats local steps" in text for text in texts] == expected


def check_sigterm_on_one_rank_saves_all_at_one_step(folder):
    options = {"enable_jit_checkpoint": True, "num_train_epochs": 4}
    (whole := traced(arguments(folder, **options))[0]).train()
    stopped, last = traced(arguments(folder, **options))[0], fw.rank_and_size()[0] == 1
    stopped.add_callback(
        AfterStep(lambda step: step == 2 and last and signal.raise_signal(signal.SIGTERM))
    )
    first, second = fw.on_all_ranks(stopped.train().global_step)
    assert first == second < whole.state.global_step
    assert [path.name for path in folder.iterdir()] == [f"checkpoint-{first}"]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    (resumed := traced(arguments(folder, **options))[0]).train(True)
    assert torch.equal(fw.weights(resumed.model), fw.weights(whole.model))


def check_it_may_evaluate_on_the_agreed_weights(folder):
    every = {"eval_strategy": "steps", "eval_steps": 1}
    trainer, trace = traced(arguments(folder, **every), evaluate_on="agreed", **fw.EVERY_2_STEPS)
    trainer.train()
    fw.assert_same_steps(trace, fw.plain_loop(trace.batches, **fw.EVERY_2_STEPS)[0])
    losses = [log["eval_loss"] for log in trainer.state.log_history if "eval_loss" in log]
    assert losses[0] != losses[1] == losses[2] != losses[3] == losses[4]


def check_a_step_sends_what_a_plain_loop_does(folder):
    trainer, trace = traced(arguments(folder, num_train_epochs=1), fw.examples(160))
    trainer.train()
    fw.assert_same_traffic(trace, fw.plain_loop(trace.batches)[0])


def check_saving_on_rank_0_alone(folder):
    trainer, trace = traced(arguments(folder))
    leads = trainer.is_world_process_zero()
    trainer.add_callback(AfterStep(lambda step: step == 2 and leads and trainer.save_model()))
    with fw.our_warnings() as texts:
        trainer.train()
        if leads:
            trainer.save_model(str(folder / "end"))
    assert ["rank 0's own weights" in text for text in texts] == [True] * leads
    fw.assert_same_on_all_ranks(mean := fw.weights(trainer.model))
    if leads:
        assert torch.equal(fw.weights(load_file(folder / "model.safetensors")), trace.weights[1])
        assert torch.equal(fw.weights(load_file(folder / "end/model.safetensors")), mean)


def check_early_stopping_ends_with_the_best_mean(folder):
    for disk in fw.disks(folder):
        best = {"load_best_model_at_end": True, "greater_is_better": True, "save_total_limit": 1}
        every = {"eval_strategy": "steps", "save_strategy": "steps"}
        trainer, trace = traced(arguments(disk, eval_steps=1, save_steps=1, **best, **every))
        trainer.add_callback(transformers.EarlyStoppingCallback(1))
        trainer.train()
        step = trainer.state.best_global_step
        assert step + 1 == trainer.state.global_step < 6
        assert torch.equal(fw.weights(trainer.model), fw.plain_loop(trace.batches)[1][step - 1])


def gpt2():
    torch.manual_seed(0)
    sizes = {"vocab_size": 32, "n_positions": 8, "n_embd": 16, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))


def language(folder, model=None, **options):
    rows = torch.randint(32, (fw.EXAMPLES, 8), generator=torch.Generator().manual_seed(0))
    args = arguments(folder, save_strategy="steps", save_steps=2, save_total_limit=1)
    data = [{"input_ids": row, "labels": row} for row in rows]
    trainer = DecentralizedTrainer(model or gpt2(), args, train_dataset=data, **options)
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


def kill(step, at=5):
    if step == at:
        raise fw.KilledError


def check_a_resume_is_exact(folder):
    whole = language(folder / "whole", traffic=1 / 60)
    whole.train()
    for disk in fw.disks(folder):
        with pytest.raises(fw.KilledError):
            language(disk, traffic=1 / 60, callbacks=[AfterStep(kill)]).train()
        resumed = language(disk, traffic=1 / 60)
        resumed.train(resume_from_checkpoint=True)
        assert torch.equal(fw.weights(resumed.model), fw.weights(whole.model))
        fw.on_all_ranks(None)
        (last,) = disk.iterdir()
        assert last.name == f"checkpoint-{whole.state.global_step}"
        opened = GPT2LMHeadModel.from_pretrained(last)
        assert torch.equal(fw.weights(opened), fw.weights(whole.model))
        for name in ("training_args.bin", "optimizer.pt"):
            unsafe = torch.serialization.get_unsafe_globals_in_checkpoint(last / name)
            assert "torchdec" not in str(unsafe)


def check_a_kill_in_a_save_loses_nothing(folder):
    whole = language(folder / "whole")
    whole.train()
    for disk in fw.disks(folder):
        # After the trainer's own files and its rotation, and before the ranks' files.
        killed = language(disk)
        state = killed.accelerator.job.own_state
        killed.accelerator.job.own_state = lambda t=killed, s=state: (
            kill(t.state.global_step, 4) or s()
        )
        with pytest.raises(fw.KilledError):
            killed.train()
        resumed = language(disk)
        resumed.train(True)
        assert torch.equal(fw.weights(resumed.model), fw.weights(whole.model))


def check_the_mean_alone_resumes_with_a_warning(folder):
    with pytest.raises(fw.KilledError):
        language(folder, traffic=1 / 60, callbacks=[AfterStep(kill)]).train()
    if fw.rank_and_size()[0] == 0:
        shutil.rmtree(folder / "checkpoint-4/torchdec")
    fw.on_all_ranks(None)
    with fw.our_warnings() as texts:
        assert language(folder, traffic=1 / 60).train(True).global_step == 6
    assert ["not exact" in text for text in texts] == [True]


def check_only_loras_adapters_travel(folder):
    def adapted():
        base = gpt2()
        torch.manual_seed(fw.rank_and_size()[0])
        config = peft.LoraConfig(r=2, task_type="CAUSAL_LM", fan_in_fan_out=True)
        return peft.get_peft_model(base, config)

    whole, sent, trace = language(folder / "whole", adapted()), [], fw.Trace()

    def note(step):
        sent.append(whole.optimizer.network.stats.bytes_sent)
        trace.after_step(whole.model)

    whole.add_callback(AfterStep(note))
    whole.train()
    assert 0 <= sent[1] - sent[0] - 4 * whole.model.get_nb_trainable_parameters()[0] < 32
    assert trace.collectives[0] == trace.collectives[1]
    with pytest.raises(fw.KilledError):
        language(folder, adapted(), callbacks=[AfterStep(kill)]).train()
    resumed = language(folder, adapted())
    resumed.train(True)
    assert torch.equal(fw.weights(resumed.model), fw.weights(whole.model))
    opened = peft.PeftModel.from_pretrained(gpt2(), folder / "checkpoint-6")
    assert torch.equal(fw.weights(opened), fw.weights(whole.model))


def check_the_ordinary_class_gets_a_warning(folder):
    model = fw.Net()
    ours = torchdec.Decentralized(fw.adamw(model), model=model)
    trainer = transformers.Trainer(
        model, arguments(folder), train_dataset=fw.examples(), optimizers=(ours, None)
    )
    with fw.our_warnings() as texts:
        trainer.train()
    assert ["DecentralizedTrainer" in text for text in texts] == [True]
