import re

import pytest
import ranks

import torchdec


def accuracies(output):
    return [float(a) for a in re.findall(r"accuracy ([\d.]+)%", output)]


def test_digits_trains_alone(capsys):
    ranks.script("examples/digits.py", "--steps", 200)
    own, averaged = accuracies(capsys.readouterr().out)
    assert own == averaged > 94


@pytest.mark.processes
def test_digits_trains_under_torchrun():
    done = ranks.python("examples/digits.py", "--steps", 200, "--topology", "hierarchical", ranks=4)
    assert done.returncode == 0, done.stderr
    assert len(accuracies(done.stdout)) == 5
    assert min(accuracies(done.stdout)) > 94
    assert not re.search("Warning|Traceback|Error", done.stderr)


@pytest.mark.processes
def test_the_demo_matches_ddp_on_far_fewer_bytes():
    done = ranks.python("examples/beside_ddp.py", ranks=2)
    assert done.returncode == 0, done.stderr
    (ddp, ours), sent = accuracies(done.stdout), re.findall(r"sent (\S+) MB", done.stdout)
    assert ours > ddp - 1.5 > 93
    assert float(sent[0]) > 35 * float(sent[1]) > 0
    assert not re.search("Warning|Traceback|Error", done.stderr)


def test_logistic_regression_reaches_agreement(capsys):
    ranks.script("examples/logistic_regression.py")
    output = capsys.readouterr().out
    assert float(re.findall(r"at most (\S+)", output)[-1]) < 1e-5
    assert accuracies(output)[0] > 97


def figure(pattern, output):
    return float(re.search(pattern, output)[1])


@pytest.mark.processes
def test_torchrun_restarts_a_killed_job_from_its_checkpoint(tmp_path):
    options = ["--steps", 150, "--kill-at", 80, "--out", tmp_path]
    done = ranks.python("examples/restarts.py", *options, ranks=2, flags=["--max-restarts=1"])
    assert done.returncode == 0, done.stderr
    assert figure(r"accuracy ([\d.]+)%", done.stdout) > 95
    assert figure(r"mean model: (\S+)", done.stdout) < 1e-3
    assert re.findall(r"starting at step (\d+)", done.stdout) == ["0", "50"]


@pytest.mark.processes
@pytest.mark.frameworks
@pytest.mark.parametrize("traffic", [[], ["--traffic", "1/10"]])
def test_fine_tuning_a_small_gpt2(tmp_path, traffic):
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import GPT2Config, GPT2LMHeadModel, PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({"?": 0, "the": 1, "a": 2, ".": 3, ",": 4}, unk_token="?"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path)
    GPT2LMHeadModel(GPT2Config(vocab_size=5, n_embd=8, n_layer=1, n_head=2)).save_pretrained(
        tmp_path
    )
    options = ["--model", tmp_path, "--lr", 0.02, "--out", tmp_path / "tuned", *traffic]
    (output, log), _ = ranks.run(2, ranks.printed, "examples/finetune_gpt2.py", *options)
    assert figure(r"(\S+) for the model", output) < figure(r"(\S+) before", output) / 2
    assert figure(r"mean model: (\S+)", output) < 1e-2
    assert ("compressor=LowBit" in log) == bool(traffic)


def with_privacy(rank):
    """Each method's output, the noise in the gradients that the library sees, and the steps."""
    step, norms, results = torchdec.Decentralized._take_step, [], []

    def watched(optimizer, closure):
        # The images' first pixel is always the same, so only noise tells it from the bias.
        weight, bias = optimizer.param_groups[0]["params"]
        norms.append((weight.grad[:, 0] + 0.6 * bias.grad).std().item())
        return step(optimizer, closure)

    torchdec.Decentralized._take_step = watched
    for method in ("local-steps", "traffic", "tracking"):
        output, _ = ranks.printed(rank, "examples/differential_privacy.py", "--method", method)
        results.append((output, sum(norms) / len(norms), len(norms)))
        norms.clear()
    return results


@pytest.mark.processes
def test_differential_privacy_through_opacus():
    from opacus.accountants import RDPAccountant

    for output, noise, steps in (each for site in ranks.run(2, with_privacy) for each in site):
        (accountant := RDPAccountant()).history = [(1.5, 10 / steps, steps)]
        assert figure(r"epsilon ([\d.]+)", output) == round(accountant.get_epsilon(1e-4), 2)
        assert noise == pytest.approx(1.5 * 1.36**0.5 / 59, rel=0.15)
        assert accuracies(output)[0] > 80
