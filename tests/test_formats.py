"""Checkpoints of every released format still open, and go on as their own version did.

A fixture holds, for each case, the saved bytes of a simulation and of each of three ranks, and the
weights four steps later. Never record one anew: a new format gets a new file.
"""

import io
import lzma

import pytest
import ranks
import torch
from test_checkpoints import Run

import torchdec
from torchdec import PPS, Cast, Int8, QuadraticPenalty, TopK
from torchdec.network.lane import cut

FIXTURES = ranks.ROOT / "tests" / "fixtures"
CASES = {
    "rate": ("one-peer", torch.float32, {"lr": 0.05}),
    "bf16": ("ring", torch.bfloat16, {"lr": 0.05, "compressor": Cast(torch.bfloat16)}),
    "pps": ("one-peer", torch.float64, {"lr": 0.05, "compressor": PPS(fraction=0.2)}),
    "top-k": ("ring", torch.float64, {"lr": 0.05, "compressor": TopK(9)}),
    "penalty": ("ring", torch.float64, {"lr": 0.05, "penalty": QuadraticPenalty(2.0)}),
    "constants": ("path", torch.float64, {"L": 10.0, "mu": 0.1, "compressor": Int8()}),
    "adamw": ("path", torch.float64, {"wrap": torch.optim.AdamW}),
}


def check(open_network, who):
    data = lzma.decompress((FIXTURES / "format1.pt.xz").read_bytes())
    fixture = torch.load(io.BytesIO(data), weights_only=True)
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


def test_format_1_goes_on_on_processes():
    assert ranks.run(3, check_on_a_rank) == [len(CASES)] * 3


def test_a_jobs_folder_of_format_1_is_restored():
    run = Run(torchdec.connect("one-peer"), *CASES["rate"][1:], seed=1)
    folder = FIXTURES / "format1-job"
    assert torchdec.Checkpoints(folder, run.optimizer, scheduler=run.scheduler).restore() == 3
    whole = Run(torchdec.connect("one-peer"), *CASES["rate"][1:])
    torch.testing.assert_close(run.train(4), whole.train(7))


@pytest.mark.parametrize(
    ("scattered", "starts"), [(False, [0, 466944, 933888, 1400832]), (True, [0, 933888])]
)
def test_messages_in_flight_are_cut_as_in_format_1(scattered, starts):
    assert [columns.start for columns in cut(1_863_690, scattered)] == starts
