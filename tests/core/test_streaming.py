"""States move a part at a time, and files hold nothing twice."""

import memory
import pytest
import torch

import torchdec
from torchdec import _streaming
from torchdec.core.joining import Joining


@pytest.mark.parametrize("shape", [(100,), (3, 50), (50, 3), (2, 3, 40), (1, 70)])
@pytest.mark.parametrize("turned", [False, True])
def test_parts_cover_a_tensor_once(shape, turned, monkeypatch):
    monkeypatch.setattr(_streaming, "_PART", 16)
    tensor = torch.zeros(shape).transpose(0, -turned)
    for (part,) in _streaming.parts(tensor):
        assert part.add_(1).numel() <= 16
    assert (tensor == 1).all()


def make_job(network, **options):
    model = torch.nn.Linear(400, 400)
    adamw = torch.optim.AdamW(model.parameters())
    optimizer = torchdec.Decentralized(adamw, network=network, **options)

    def step():
        optimizer.zero_grad()
        model(torch.randn(2, 400)).square().mean().backward()
        optimizer.step()

    return model, optimizer, step


def saves(rank, folder, options):
    model, optimizer, step = make_job(torchdec.connect(), **options)
    checkpoints = torchdec.Checkpoints(folder, optimizer, model=model)
    for _ in range(7):
        step()
    checkpoints.save()
    moment = optimizer.state[model.weight]["exp_avg_sq"]
    expected, copy = moment.clone(), optimizer.state_dict()["state"][0]["exp_avg_sq"]
    step()
    assert torch.equal(copy, expected)
    checkpoints.restore()
    assert optimizer.state[model.weight]["exp_avg_sq"].data_ptr() == moment.data_ptr()
    assert torch.equal(moment, expected)


@pytest.mark.parametrize(("options", "most"), [({"traffic": 1 / 100}, 5.1), ({}, 5.1)])
def test_a_file_is_small_and_is_restored_in_place(options, most, tmp_path):
    memory.run(2, saves, tmp_path, options)
    sizes = [file.stat().st_size / (4 * 400 * 401) for file in tmp_path.glob("*.pt")]
    assert len(sizes) == 2
    assert max(sizes) < most


@pytest.mark.filterwarnings("ignore:the graph has split")
@pytest.mark.parametrize("where", ["give", "take"])
def test_a_handover_that_fails_costs_only_the_newcomer(where, monkeypatch):
    method, failures = getattr(Joining, where), []

    def fails_for_a_newcomer(self, *handover):
        if world.time > 3 and (self._space.comm.joining or not handover):
            failures.append(world.time)
            raise MemoryError("no room for the state")
        return method(self, *handover)

    def work(rank):
        network = torchdec.connect("complete", on_failure="continue", timeout=5)
        _, optimizer, step = make_job(network, traffic=1 / 30)
        while optimizer.steps < 30:
            step()
            world.sleep(0.3)
        with optimizer.averaged():
            return network.reachable

    monkeypatch.setattr(Joining, where, fails_for_a_newcomer)
    world = memory.World(3, work)
    world.at(2.5, lambda: world.kill(2))
    world.at(4, lambda: world.start(2))
    *survivors, newcomer = world.run()
    assert failures
    assert survivors == [[0, 1], [0, 1]]
    assert "no room for the state" in newcomer.message
