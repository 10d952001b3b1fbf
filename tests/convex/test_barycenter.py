"""Wasserstein barycenters, against POT and closed forms."""

import warnings

import ot
import pytest
import ranks
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdec
from torchdec import PPS, barycenter, simulate
from torchdec.convex.wasserstein.kernel import Kernel

BINS = torch.linspace(-5, 5, 60, dtype=torch.float64)
COST = (BINS[:, None] - BINS) ** 2
MEANS = torch.tensor([-2.5, 1.0, 2.0, -0.5, 2.8, -1.7, 0.2, 1.4, -2.9, 0.8]).double()
WIDTHS = torch.linspace(0.3, 0.9, 10).double()
GAUSSIANS = (-(((BINS - MEANS[:, None]) / WIDTHS[:, None]) ** 2) / 2).softmax(dim=1)


def reference(histograms, cost, reg, **options):
    options = {"numItermax": 5000, "stopThr": 1e-7} | options
    return torch.tensor(ot.bregman.barycenter(histograms.numpy().T, cost.numpy(), reg, **options))


def distance(ours, theirs):
    return (ours - theirs).abs().flatten(1).sum(dim=1).max().item()


@pytest.mark.slow
def test_the_exact_oracle_agrees_with_pot_by_default():
    ours = barycenter(GAUSSIANS.float(), COST.float(), 0.1)
    assert ours.dtype == torch.float32
    assert distance(ours, reference(GAUSSIANS, COST, 0.1)) < 0.01


@pytest.mark.slow
def test_sampled_and_quantized_agrees_with_pot():
    network = simulate("ring", 10)
    ours = barycenter(
        GAUSSIANS, COST, 0.1, network=network, steps=4000, batch=10, compressor=PPS(10)
    )
    assert distance(ours, reference(GAUSSIANS, COST, 0.1)) < 0.1
    assert network.stats.rounds == 4000


@pytest.mark.slow
def test_a_small_reg_empty_bins_any_mass_and_a_lopsided_cost():
    histograms = torch.zeros(3, 12, dtype=torch.float64)
    histograms[0, :2], histograms[1, 9:], histograms[2, [3, 11]] = 1 / 2, 1 / 3, 1 / 2
    steps = torch.arange(12.0).double()[:, None] - torch.arange(12)
    cost = steps**2 + 2 * steps.clamp(min=0) + 500
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # POT takes the logarithm of the empty bins
        expected = reference(histograms, cost, 0.03, method="sinkhorn_log")
    assert distance(barycenter(7 * histograms, cost, 0.03, steps=1500) / 7, expected) < 0.01


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.sampled_from([1, 1e-2, 1e-7]))
def test_a_grids_reply_is_the_full_costs(shape, reg):
    costs = [torch.rand(n, n, dtype=torch.float64) for n in shape]
    places = torch.cartesian_prod(*map(torch.arange, shape)).view(-1, len(shape)).T
    full = sum(cost[i[:, None], i] for cost, i in zip(costs, places, strict=True))
    potentials, masses = torch.rand(2, 2, len(full), dtype=torch.float64)
    masses[:, 1::2] = 0
    expected = (masses[:, :, None] * ((potentials[:, None] - full) / reg).softmax(dim=2)).sum(1)
    torch.testing.assert_close(Kernel(costs, reg).reply(potentials, masses), expected)


def test_images_agree_with_pots_convolutional_barycenter():
    images = torch.zeros(3, 12, 12, dtype=torch.float64)
    images[0, 1:4, 2:5], images[1, 7:11, 3], images[2, 5, 6:11] = 1 / 9, 1 / 4, 1 / 5
    expected = ot.bregman.convolutional_barycenter2d(images.numpy(), 0.01, stopThr=1e-8)
    assert distance(barycenter(images, None, 0.01, steps=600), torch.tensor(expected)) < 0.01


def test_a_large_image_never_has_its_full_cost():
    images = torch.ones(2, 400, 500)  # whose full cost would take 320 GB
    result = barycenter(images, None, 0.01, steps=3)
    assert result.sum(dim=(1, 2)).tolist() == pytest.approx([200_000] * 2, rel=1e-4)


@pytest.mark.slow
def test_measures_that_can_only_be_sampled():
    def gaussian(mean, width):
        return lambda batch, draw: mean + width * torch.randn(batch, generator=draw)

    means, widths = torch.tensor([-2.0, 0.0, 3.0]), torch.tensor([0.4, 1.0, 0.7])
    samplers = list(map(gaussian, means, widths))
    wire = PPS(20, simplex=True)
    ours = barycenter(
        samplers, lambda x: (x[:, None] - BINS) ** 2, 0.1, steps=2500, batch=20, compressor=wire
    )
    densities = (-(((BINS - means[:, None]) / widths[:, None]) ** 2) / 2).softmax(dim=1)
    assert distance(ours, reference(densities, COST, 0.1)) < 0.1


def test_it_warns_of_disagreement_and_shows_progress(capsys):
    seen = []
    with pytest.warns(RuntimeWarning, match="have not agreed"):
        barycenter(GAUSSIANS, COST, 0.1, steps=2, progress=True, callback=lambda *a: seen.append(a))
    assert [step for step, _ in seen] == [1, 2]
    assert "barycenter" in capsys.readouterr().err


def both_oracles(histograms, network):
    options = {"network": network, "steps": 30, "tolerance": 2}
    noisy = {"batch": 5, "compressor": PPS(5, simplex=True)}
    return [barycenter(histograms, COST, 0.5, **options | extra) for extra in ({}, noisy)]


def on_a_rank(rank):
    network = torchdec.connect("path")
    with pytest.raises(ValueError, match="node 0 has 1, and node 2 has 3"):
        barycenter(GAUSSIANS[:1] * (rank + 1), COST, 0.5, network=network)
    return both_oracles(GAUSSIANS[rank : rank + 1], network)


@pytest.mark.processes
def test_processes_agree_with_the_simulator():
    results = [torch.cat(parts) for parts in zip(*ranks.run(3, on_a_rank), strict=True)]
    torch.testing.assert_close(results, both_oracles(GAUSSIANS[:3], "path"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"histograms": GAUSSIANS - 1e-3}, "histogram 0 has a negative bin"),
        ({"histograms": GAUSSIANS * (MEANS != 2)[:, None]}, "histogram 2 is empty"),
        ({"histograms": GAUSSIANS / 0}, "not finite"),
        ({"histograms": GAUSSIANS[:, :0]}, "not empty"),
        ({"histograms": GAUSSIANS[0]}, r"must be \[local nodes, bins\]"),
        ({"histograms": GAUSSIANS * WIDTHS[:, None]}, "differ in mass"),
        ({"histograms": [[1.0], [0.5, 0.5]]}, "differ in shape"),
        ({"cost": COST[1:]}, r"shape \[59, 60\].*need \[60, 60\]"),
        ({"cost": COST / 0}, "must be finite"),
        ({"reg": 0}, "reg must be above zero"),
        ({"network": "one-peer"}, "needs a fixed graph"),
        ({"network": simulate("ring", 3)}, "10 histograms for 3 local nodes"),
        ({"compressor": torchdec.TopK(3)}, "biased"),
        ({"histograms": lambda n, _: torch.zeros(n)}, "cost must be a function"),
        ({"histograms": lambda n, _: torch.zeros(n, 2), "cost": torch.exp}, "needs batch="),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        barycenter(**{"histograms": GAUSSIANS, "cost": COST, "reg": 0.1} | change)
