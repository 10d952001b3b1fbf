"""Choosing a compressor needs no other setting."""

import pytest
import torch
from problems import Quadratic

from torchdec import PPS, Cast, DecentralizedSTM, Dithering, Int8, RandK, TopK, simulate

COMPRESSORS = [
    PPS(fraction=0.3),
    TopK(fraction=0.2),
    RandK(fraction=0.3),
    Dithering(1),
    Dithering(2, p=2),
    Int8(),
    Cast(torch.bfloat16),
    Cast(torch.float16),
]


@pytest.mark.slow
@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
@pytest.mark.parametrize("topology", ["ring", "one-peer"])
def test_with_constants_each_reaches_the_optimum(compressor, topology):
    problem = Quadratic(4, n=20, condition=3)
    assert problem.error(problem.solve(topology, 30, compressor=compressor)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("compressor", COMPRESSORS, ids=repr)
@pytest.mark.parametrize(("topology", "overlap"), [("ring", False), ("one-peer", True)])
def test_with_a_decaying_rate_each_reaches_the_optimum(compressor, topology, overlap):
    problem = Quadratic(4, n=20, condition=3)
    options = {"lr": 0.1, "compressor": compressor, "overlap": overlap}
    x, optimizer = problem.start(simulate(topology, 4), **options)
    for _ in range(7):
        answer = problem.advance(x, optimizer, 70)
        optimizer.param_groups[0]["lr"] /= 3
    assert problem.error(answer) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "compressor",
    [PPS(fraction=0.05), TopK(fraction=0.02), RandK(fraction=0.05), Dithering(1)],
    ids=repr,
)
@pytest.mark.parametrize("topology", ["complete", "star", "one-peer"])
@pytest.mark.parametrize(("momentum", "overlap"), [(0.9, True), (0.99, False)])
def test_heavy_compression_is_stable_and_keeps_the_mean(compressor, topology, momentum, overlap):
    x = torch.zeros(5, 300, dtype=torch.float64, requires_grad=True)
    options = {"network": simulate(topology, 5), "compressor": compressor, "overlap": overlap}
    optimizer = DecentralizedSTM([x], 0.1, momentum, **options)
    mean = x.data.normal_().mean(0)
    for _ in range(600):
        optimizer.step()
    torch.testing.assert_close(x.data.mean(0), mean)
    assert x.data.std(0).mean() < 0.2
