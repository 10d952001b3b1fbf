import copy

import pytest
import ranks
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torchdec

pytestmark = pytest.mark.processes
OPTIMIZERS = [
    lambda model, **options: torchdec.DecentralizedSTM(model, lr=0.05, momentum=0.0, **options),
    lambda model, **options: torchdec.Decentralized(
        torch.optim.AdamW(model.parameters(), 0.01), model=model, traffic=1 / 40, **options
    ),
]


class Job:
    """It is a `Stateful` as in torch's tutorial."""

    def __init__(self, make, network):
        self.model = nn.Sequential(nn.Linear(6, 64), nn.BatchNorm1d(64), nn.Linear(64, 1))
        self.optimizer, self.rank = make(self.model, network=network), network.nodes[0]

    def state_dict(self):
        return dict(
            zip(("model", "optim"), get_state_dict(self.model, self.optimizer), strict=True)
        )

    def load_state_dict(self, state):
        saved = {"model_state_dict": state["model"], "optim_state_dict": state["optim"]}
        set_state_dict(self.model, self.optimizer, **saved)

    def train(self, until):
        for step in range(self.optimizer.steps, until):
            x = torch.randn(8, 6, generator=torch.Generator().manual_seed(2 * step + self.rank))
            self.optimizer.zero_grad()
            (self.model(x) - x[:, :1]).square().mean().backward()
            self.optimizer.step()
        return torch.cat([value.flatten() for value in self.model.state_dict().values()])


WAYS = [
    lambda job: {"job": job},
    lambda job: {"model": job.model, "optimizer": job.optimizer},
    lambda job: {"adam": job.optimizer, "net": job.model},
    lambda job: {f"rank {job.rank}": job},
]


def save_and_load(rank, folder):
    network = torchdec.connect(timeout=30)
    for i, make in enumerate(OPTIMIZERS):
        job, rounds = Job(make, network), network.stats.rounds
        job.state_dict()
        assert (job.optimizer.steps, network.stats.rounds) == (0, rounds)
        saved = job.train(5)
        job.optimizer.zero_grad()
        for j, way in enumerate(WAYS):
            dcp.save(way(job), checkpoint_id=folder / f"{i}{j}")
        assert job.optimizer.steps == 5
        expected = job.train(9)
        for j, way in enumerate(WAYS):
            resumed = Job(make, network)
            dcp.load(way(resumed), checkpoint_id=folder / f"{i}{j}")
            copy.deepcopy(resumed.model)
            assert torch.equal(resumed.train(5), saved), (i, j)
            assert torch.equal(resumed.train(9), expected), (i, j)

    def without_model(model, network):
        return torchdec.DecentralizedSTM(
            model.parameters(), lr=0.05, network=network, local_steps=2
        )

    (job := Job(without_model, network)).train(5)  # A step after the ranks were equal.
    dcp.save({"job": job}, checkpoint_id=folder / "loose")
    dcp.save({f"{rank}": job.optimizer.state_dict()}, checkpoint_id=folder / "flat")
    fresh = Job(without_model, network)
    dcp.load(flat := {f"{rank}": fresh.optimizer.state_dict()}, checkpoint_id=folder / "flat")
    with pytest.warns(UserWarning, match="has lost entries"):
        fresh.optimizer.load_state_dict(flat[f"{rank}"])
    dcp.load({"job": fresh}, checkpoint_id=folder / "loose")
    assert torch.equal(fresh.model[0].weight, job.model[0].weight)
    dcp.load(state := {"job": copy.deepcopy(fresh.state_dict())}, checkpoint_id=folder / "loose")
    fresh.load_state_dict(state["job"])
    with pytest.raises(ValueError, match="patchwork"):
        fresh.train(6)


def test_every_rank_gets_its_own_state_back_and_reading_takes_no_step(tmp_path):
    ranks.run(2, save_and_load, tmp_path)
