"""`Decentralized([a, b])`, and Muon."""

import logging

import memory
import pytest
import torch
from problems import assert_same, snapshot
from torch import nn
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, simulate
from torchdec.core import workspace_of

needs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="it came with torch 2.9")


def start(network, dtype=torch.float32, **options):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    )
    rest = [p for p in model.to(dtype).parameters() if p is not model[2].weight]
    inner = [torch.optim.Muon([model[2].weight], 0.02), torch.optim.AdamW(rest, 0.01)]
    schedulers = [torch.optim.lr_scheduler.LinearLR(each, 1, 0.1, 50) for each in inner]
    outer = (
        inner
        if network is None
        else [Decentralized(inner, network=network, model=model, **options)]
    )
    return model, inner, outer + schedulers


def train(model, steppers, steps, rank=0):
    for step in steps:
        x = torch.randn(32, 8, generator=torch.Generator().manual_seed(9 * step + rank))
        x = x.to(model[0].weight)
        model.zero_grad()
        (loss := (model(x)[:, 0] - x[:, 0].sin() - x[:, 1]).square().mean()).backward()
        for each in steppers:
            each.step()
    return loss.item()


@needs_muon
def test_on_one_node_each_takes_its_own_steps():
    runs = [start(network) for network in (torchdec.connect(device="cpu"), None)]
    for model, _, steppers in runs:
        train(model, steppers, range(10))
    assert_same(snapshot(runs[0][0]), snapshot(runs[1][0]))
    assert len(runs[0][2][0].state) == 6


def together(rank, folder, dtype, options):
    def job():
        model, _, steppers = start(torchdec.connect("ring"), dtype, **options)
        return (
            model,
            steppers,
            torchdec.Checkpoints(folder, steppers[0], muon=steppers[1], adamw=steppers[2]),
        )

    model, steppers, checkpoints = job()
    train(model, steppers, range(37), rank)
    checkpoints.save()
    train(model, steppers, range(37, 60), rank)
    sent = steppers[0].network.stats.bytes_sent
    other, again, checkpoints = job()
    train(other, again, range(checkpoints.restore(), 60), rank)
    assert_same(snapshot(other), snapshot(model))
    with steppers[0].averaged():
        return snapshot(model), train(model, [], [99]), sent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        (torch.float32, {}),
        (torch.float32, {"traffic": 1 / 50}),
        (torch.bfloat16, {"traffic": 1 / 50}),
    ],
)
@needs_muon
def test_they_have_one_mean_one_limit_and_one_checkpoint(dtype, options, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "torchdec"):
        (first, loss, _), second = results = memory.run(2, together, tmp_path, dtype, options)
    assert_same(first, second[0])
    assert loss < 0.05
    if options:
        assert "SharedMomentum" in caplog.text
        whole = 8 * sum(map(torch.numel, start(None)[0].parameters()))
        # The start and the vote of a save are in the count too.
        assert sum(sent for *_, sent in results) < whole * (1 + 60 / 50)


def test_a_group_that_any_of_them_gains_is_trained_and_saved():
    def job(steps):
        params = [torch.zeros(3, 4, requires_grad=True) for _ in range(4)]
        inner = torch.optim.SGD(params[:1], 0.1), torch.optim.Adam(params[1:2], 0.1)
        optimizer = Decentralized(inner, network=simulate("complete", 3))
        for owner, added in zip(inner[::-1], params[2:], strict=True):
            owner.add_param_group({"params": [added], "momentum": 0.5})
            for _ in range(steps):
                for param in params:
                    param.grad = param.detach() - torch.arange(3.0)[:, None]
                optimizer.step()
        return params, optimizer

    (params, optimizer), (others, resumed) = job(100), job(0)
    assert_close(params[3].mean(0), torch.ones(4))
    assert params[3].std() < 0.5
    resumed.load_state_dict(optimizer.state_dict())
    assert_same([resumed.state[p] for p in others], [optimizer.state[p] for p in params])
    assert workspace_of(resumed).layout.width == 16
    with pytest.raises(ValueError, match="on the one that is to step"):
        optimizer.add_param_group({"params": [torch.zeros(3, 1)]})


def test_bad_lists_are_refused():
    sgd = torch.optim.SGD([x := torch.zeros(2, requires_grad=True)])
    for given, words in [
        ([], "takes an optimizer"),
        ([sgd, x], "takes an optimizer"),
        ([sgd, torch.optim.Adam([x])], "more than one"),
    ]:
        with pytest.raises(ValueError, match=words):
            Decentralized(given)
