"""`SharedMomentum`, beside a plain transcription, torch's steps, and loops that edit weights."""

import logging
import math
import warnings
from contextlib import nullcontext

import memory
import pytest
import torch
from problems import assert_same
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, LowBit, Outer, SharedMomentum, TopK, TreeAverage, simulate
from torchdec.core import workspace_of

NODES = 4
EXACT = {"consensus": TreeAverage(), "outer": SharedMomentum()}
INNER = {
    "AdamW": lambda params: torch.optim.AdamW(params, 0.02, weight_decay=0),
    "fused Adam": lambda params: torch.optim.Adam(params, 0.02, weight_decay=1e-3, fused=True),
    "SGD": lambda params: torch.optim.SGD(params, 0.02, 0.9),
}


def start(inner="AdamW", network=None, width=3000, dtype=torch.float32, **options):
    network = network or simulate("complete", NODES)
    x = torch.zeros(len(network.nodes), width, dtype=dtype, requires_grad=True)
    return x, Decentralized(INNER.get(inner, inner)([x]), network=network, **options)


def gradient(x, step, nodes=range(NODES), noise=1.0):
    """That of a quadratic around the numbers from 0.5 to 1.5."""
    draws = torch.randn(NODES, x.shape[1], generator=torch.Generator().manual_seed(step))
    return x.detach() - torch.linspace(0.5, 1.5, x.shape[1]) + noise * draws[list(nodes)]


def train(x, optimizer, steps, **options):
    for _ in range(steps):
        x.grad = gradient(x, optimizer.steps, optimizer.network.nodes, **options).to(x.dtype)
        optimizer.step()


def transcription(steps, every, delay, lr=0.02):
    """Each mean enters a momentum as if step by step. It returns the nodes' weights."""
    lag = (every - 1) / 2 + delay
    ratio = min(9, 8 / lag ** (1 / 3)) if lag else 9
    beta = max(0.9, 1 - 1 / (ratio * lag)) if lag else 0.9
    x, v = torch.zeros(2, NODES, 50, dtype=torch.float64)
    own, means, gain, squares = [], {}, 1.0, torch.zeros(2)
    for t in range(steps):
        g = gradient(x, t)
        v = 0.999 * v + 0.001 * g**2
        own.append(-lr * gain / (1 + ratio) * g / ((v / (1 - 0.999 ** (t + 1))).sqrt() + 1e-8))
        if (end := t + 1 - delay) > 0 and end % every == 0:
            sums = sum(own[end - every : end])
            means |= dict.fromkeys(range(end - every, end), sums.mean(0) / every)
            squares = 0.9 * squares + torch.stack([sums**2, sums.mean(0) ** 2 + 0 * sums]).sum(
                (1, 2)
            )
            gain = min(1.45 * (squares[0] / squares[1]).sqrt().item(), NODES**0.5)
        x = 0 * x + sum(
            means[s] * (1 + ratio * (1 - beta ** (t - s + 1))) if s in means else own[s]
            for s in range(t + 1)
        )
    return x


@pytest.mark.parametrize(("every", "delay"), [(1, 0), (1, 1), (4, 1), (9, 3)])
def test_it_takes_the_steps_of_its_equations(every, delay):
    x, optimizer = start(width=50, dtype=torch.float64, local_steps=every, delay=delay, **EXACT)
    train(x, optimizer, 60)
    # The squares travel in 16 bits.
    assert_close(x.detach(), transcription(60, every, delay), atol=3e-3, rtol=0)


def test_with_a_prompt_mean_sgd_goes_as_far_as_torchs():
    x, optimizer = start("SGD", width=5, dtype=torch.float64, **EXACT)
    plain = INNER["SGD"]([y := torch.zeros(5, dtype=torch.float64, requires_grad=True)])
    for step in range(300):
        x.grad = gradient(x * 0, step) * (step < 20)
        y.grad = x.grad.mean(dim=0)
        optimizer.step(), plain.step()
    assert_close(x, y.expand_as(x))


@pytest.mark.parametrize("traffic", [1 / 3, 1 / 25, 1 / 100])
@pytest.mark.parametrize("inner", INNER)
def test_it_finds_the_minimum_and_leaves_the_users_settings_alone(inner, traffic):
    x, optimizer = start(inner, traffic=traffic)
    scheduler = torch.optim.lr_scheduler.LinearLR(optimizer.optimizer, 1, 0, 300)
    settings = {k: v for k, v in optimizer.param_groups[0].items() if k not in ("lr", "params")}
    for _ in range(300):
        train(x, optimizer, 1, noise=0.3)
        scheduler.step()
    assert "shared momentum" in workspace_of(optimizer).reducer.memory
    assert gradient(x, 0, noise=0).abs().mean() < 0.03
    assert settings.items() <= optimizer.param_groups[0].items()


def test_the_weight_decay_keeps_its_strength():
    x, optimizer = start(lambda p: torch.optim.AdamW(p, 0.01, weight_decay=0.1), traffic=1 / 100)
    torch.nn.init.ones_(x)
    for _ in range(400):
        x.grad = torch.zeros_like(x)
        optimizer.step()
    assert_close(x, torch.full_like(x, 0.999**400), atol=0.015, rtol=0)


def test_steps_grow_with_the_noise_that_the_mean_takes_out():
    moves = []
    for noise in (0, 30):
        x, optimizer = start(network=simulate("complete", 16), **EXACT)
        y, draws = torch.zeros(3000, requires_grad=True), torch.Generator().manual_seed(0)
        ddp = INNER["AdamW"]([y])
        for _ in range(150):
            x.grad = 1 + noise * torch.randn(x.shape, generator=draws)
            y.grad = x.grad.mean(dim=0)
            optimizer.step(), ddp.step()
        moves.append((x.mean() / y.mean()).item())
    assert 0.9 < min(moves) <= max(moves) < 1.5


def test_adam_keeps_no_first_moment_and_gets_one_back():
    x, optimizer = start(traffic=1 / 25)
    train(x, optimizer, 3)
    assert_close(x.grad, (grad := x.grad.clone(), optimizer.step())[0])
    moment = optimizer.state[x]["exp_avg"]
    assert (moment.shape, moment.untyped_storage().nbytes()) == (x.shape, 4)
    assert optimizer.state_dict()["state"][0]["exp_avg"].is_contiguous()
    y, resumed = start()
    resumed.load_state_dict(optimizer.state_dict())
    y.grad = grad
    resumed.step()
    assert_close(resumed.state[y]["exp_avg"], 0.1 * grad)


def test_a_compressor_that_lags_is_stable():
    x, optimizer = start(compressor=TopK(fraction=0.1), **EXACT)
    train(x, optimizer, 400, noise=0.3)
    assert gradient(x, 0, noise=0).abs().mean() < 0.15


class Signs(torch.optim.Adam):
    def step(self):
        super().step()


@pytest.mark.parametrize(
    ("inner", "options"),
    [
        (Signs, {}),
        (torch.optim.RMSprop, {}),
        (torch.optim.SGD, {}),
        (torch.optim.AdamW, {"prox": torchdec.L1(0.1)}),
        (torch.optim.AdamW, {"compressor": TopK(fraction=0.01)}),
    ],
)
def test_what_it_does_not_know_keeps_its_own_momentum(inner, options, caplog):
    with caplog.at_level(logging.INFO, "torchdec"):
        start(inner, traffic=1 / 100, **options)
    assert "outer=Outer(" in caplog.text


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: start(torch.optim.RMSprop, **EXACT), "does not know this optimizer"),
        (lambda: start(outer=SharedMomentum()), "Add traffic="),
        (lambda: SharedMomentum(1.0), "below 1"),
        (lambda: SharedMomentum(inner_scale=0), "inner_scale"),
    ],
)
def test_unsound_options_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def edits(rank, inner, steps):
    x, optimizer = start(inner, None if rank is None else torchdec.connect("ring"), traffic=1 / 100)
    for step in range(120):
        if step in steps:
            x.data.add_(1.0)
        x.grad = torch.zeros_like(x)
        optimizer.step()
    return x.detach()


@pytest.mark.parametrize("inner", ["AdamW", "SGD"])
@pytest.mark.parametrize("steps", [[0], [13], [16], [13, 14], [13, 50, 51]], ids=str)
def test_an_edit_of_the_weights_is_not_multiplied(inner, steps):
    with pytest.warns(UserWarning, match="keeps changing") if 50 in steps else nullcontext():
        results = [edits(None, inner, steps), *memory.run(2, edits, inner, steps)]
    for x in results:
        assert_close(x, torch.full_like(x, len(steps)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("change", [1.0, 1e-6])
def test_an_edit_is_seen_however_small_and_while_a_group_is_added(change):
    x, optimizer = start(traffic=1 / 25)
    for step in range(80):
        if step == 20:
            x.data.add_(change)
            optimizer.add_param_group({"params": [torch.ones(NODES, 99, requires_grad=True)]})
        x.grad = torch.zeros_like(x)
        optimizer.step()
    assert_close(x, torch.full_like(x, change), atol=0, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:the loop keeps changing")
@pytest.mark.parametrize("clamps", [False, True])
@pytest.mark.parametrize(
    "options", [{"traffic": 1 / 60}, EXACT | {"local_steps": 3, "fragments": 3}]
)
def test_a_resume_at_any_step_is_exact(options, clamps):
    def go(x, optimizer, steps):
        for _ in range(steps):
            x.data.clamp_(max=0.01 if clamps else math.inf)
            train(x, optimizer, 1)

    x, optimizer = start(**options)
    saved = [(go(x, optimizer, 1), x.detach().clone(), optimizer.state_dict()) for _ in range(20)]
    for _, weights, state in saved:
        y, resumed = start(**options)
        y.data.copy_(weights)
        resumed.load_state_dict(state)
        go(y, resumed, 20 - resumed.steps)
        assert torch.equal(x, y)


def with_own_rates(rank):
    x, optimizer = start(network=torchdec.connect("ring"), traffic=1 / 60, weight=rank + 1)
    optimizer.param_groups[0]["lr"] *= rank + 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the ranks' learning rates differ")
        train(x, optimizer, 20 + 5 * rank)
    with optimizer.averaged():
        pass
    with optimizer.agreed():
        return x.detach().clone()


def test_ranks_agree_to_the_bit_whatever_their_rates_and_steps():
    first, *others = memory.run(3, with_own_rates)
    assert_same(others, [first] * 2)
    assert first.mean() > 0.3


def test_a_round_that_is_too_long_gets_a_warning_with_a_cure():
    with pytest.warns(UserWarning, match=r"one exchange in (\d+) steps.*local_steps=\1\."):
        start(width=11, traffic=1 / 100)
    with pytest.warns(UserWarning, match=r"one exchange in \d{8} steps"):
        start(width=100_000, traffic=1e-9, tracking=True)
    start(width=11, traffic=1 / 100, local_steps=500)
    for traffic in (1 / 30, 1 / 1000, 1 / 3000):
        start(width=30_000, traffic=traffic)


def test_the_log_gives_a_narrow_model_the_share_of_its_own_all_reduce(caplog):
    with caplog.at_level(logging.INFO, "torchdec"):
        x, optimizer = start(dtype=torch.bfloat16, traffic=1 / 100)
    train(x, optimizer, 40)
    share = optimizer.network.stats.bytes_sent / (4 * 3000 * (NODES - 1) * 40)
    assert f"or 1/{1 / share:.1f} of one in 16 bits" in caplog.text
    assert x.float().mean() > 0.3


def two_tensors(compressor, steps=40, **options):
    """A large tensor that takes long steps, between two that take short ones or none."""
    params = [torch.full((NODES, n), 0.001, requires_grad=True) for n in (100, 1500, 5, 300)]
    groups = [{"params": [p], "lr": lr} for p, lr in zip(params, (0, 1, 1e-4, 1e-4), strict=True)]
    network, draws = simulate("ring", NODES), torch.Generator().manual_seed(0)
    optimizer = Decentralized(
        torch.optim.SGD(groups), network=network, compressor=compressor, **options
    )
    for _ in range(steps):
        for param in params:
            param.grad = torch.randn(param.shape, generator=draws)
        optimizer.step()
    return [param.detach() - 0.001 for param in params]


@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize(
    "options",
    [{}, {"consensus": TreeAverage(), "outer": Outer(1, 0), "local_steps": 2, "fragments": 2}],
)
def test_no_tensor_gets_anothers_error(bits, options):
    still, _, small, slow = two_tensors(LowBit(bits), **options)
    _, _, true_small, true_slow = two_tensors(None, **options)
    assert not still.any()
    assert_close(slow, true_slow, atol=1e-3, rtol=0)
    assert_close(small.mean(0), true_small.mean(0), atol=1e-5, rtol=0)


@pytest.mark.parametrize("options", [{"traffic": 1 / 100}, {"compressor": LowBit(1)}])
def test_tracking_adds_no_noise_where_no_node_has_a_gradient(options):
    drifts = []
    for tracking in (False, True):
        x, optimizer = start(tracking=tracking, **options)
        for step in range(100):
            x.grad = gradient(x, step) * (torch.arange(3000) % 16 < 8)
            optimizer.step()
        drifts.append(x.detach()[:, torch.arange(3000) % 16 >= 8].mean(0).abs().mean())
    assert drifts[1] < 3 * drifts[0]
