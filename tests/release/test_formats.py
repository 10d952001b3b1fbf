"""Checkpoints of a net with buffers and a scheduler open, and go on as format 1's did.

The fixture holds, for each case, the saved bytes of a simulation and of each of three ranks, and
the weights four steps later.
"""

import io

import pytest
import ranks
import torch
from problems import small_net, snapshot, train_net
from release_cases import FIXTURES, read

import torchdec
from torchdec import PPS, Cast, Int8, QuadraticPenalty, TopK

CASES = {
    "rate": ("one-peer", torch.float32, {"lr": 0.05}),
    "bf16": ("ring", torch.bfloat16, {"lr": 0.05, "compressor": Cast(torch.bfloat16)}),
    "pps": ("one-peer", torch.float64, {"lr": 0.05, "compressor": PPS(fraction=0.2)}),
    "top-k": ("ring", torch.float64, {"lr": 0.05, "compressor": TopK(9)}),
    "penalty": ("ring", torch.float64, {"lr": 0.05, "penalty": QuadraticPenalty(2.0)}),
    "constants": ("path", torch.float64, {"L": 10.0, "mu": 0.1, "compressor": Int8()}),
    "adamw": ("path", torch.float64, {"wrap": torch.optim.AdamW}),
}


class Run:
    def __init__(self, network, dtype, options, seed=0):
        self.model = network.replicate(small_net(seed, dtype=dtype))
        options = dict(options, network=network)
        if "wrap" in options:
            inner = options.pop("wrap")(self.model.parameters(), lr=0.01)
            self.optimizer = torchdec.Decentralized(inner, model=self.model, **options)
        else:
            self.optimizer = torchdec.DecentralizedSTM(self.model, **options)
        self.parts = [self.model, self.optimizer]
        self.scheduler = None
        if "L" not in options:
            self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, 20)
            self.parts.append(self.scheduler)

    def train(self, steps):
        train_net(self.model, self.optimizer, steps, self.scheduler)
        return snapshot(self.model)

    def load(self, data):
        states = torch.load(io.BytesIO(data), weights_only=True)
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)


def check(open_network, who):
    fixture = read("format1.pt.xz")
    for name, (topology, dtype, options) in CASES.items():
        saved, expected = fixture[name][who]
        run = Run(open_network(topology), dtype, options, seed=1)
        run.load(saved)
        torch.testing.assert_close(run.train(4), expected)
    return len(fixture)


def check_on_a_rank(rank):
    return check(torchdec.connect, f"rank {rank}")


def test_format_1_goes_on_in_the_simulator():
    assert check(lambda topology: torchdec.simulate(topology, 3), "simulated") == len(CASES)


@pytest.mark.processes
def test_format_1_goes_on_on_processes():
    assert ranks.run(3, check_on_a_rank) == [len(CASES)] * 3


def test_a_jobs_folder_of_format_1_is_restored():
    run = Run(torchdec.connect("one-peer"), *CASES["rate"][1:], seed=1)
    folder = FIXTURES / "format1-job"
    assert torchdec.Checkpoints(folder, run.optimizer, scheduler=run.scheduler).restore() == 3
    whole = Run(torchdec.connect("one-peer"), *CASES["rate"][1:])
    torch.testing.assert_close(run.train(4), whole.train(7))
