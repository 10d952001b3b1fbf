"""Outer steps, the exact mean of compressed updates, fragments and tracking, in the simulator."""

import copy

import networkx as nx
import pytest
import torch
from problems import assert_same, small_net, snapshot, train_net

from torchdec import (
    PPS,
    Cast,
    Chebyshev,
    Decentralized,
    DecentralizedSTM,
    Dithering,
    Int8,
    LowBit,
    Outer,
    QuadraticPenalty,
    RandK,
    TopK,
    TreeAverage,
    simulate,
)
from torchdec.core import workspace_of
from torchdec.exchange import bucket

TREE = {"consensus": TreeAverage()}


def targets(nodes, width=2500):
    return torch.randn(nodes, width, generator=torch.Generator().manual_seed(0)).double()


def descend(graph, points, steps, make=lambda params: torch.optim.SGD(params, 0.1), **options):
    """Pull each node towards its own point."""
    x = torch.zeros_like(points, requires_grad=True)
    optimizer = Decentralized(make([x]), network=simulate(graph, len(points)), **options)
    for _ in range(steps):
        x.grad = x.detach() - points
        optimizer.step()
    return x.detach(), optimizer


def plain_diloco(points, steps, every, fragments=1):
    """With fragments, each one's mean arrives when the next leaves, and keeps what came since."""
    copies = [torch.zeros_like(point, requires_grad=True) for point in points]
    inner = [torch.optim.AdamW([x], 0.05) for x in copies]
    anchors = list(torch.zeros_like(points[0]).chunk(fragments))
    outer = [torch.optim.SGD([a], 0.7, momentum=0.9, nesterov=True) for a in anchors]
    travelling = None

    def arrive(index, snapshots):
        anchors[index].grad = anchors[index] - torch.stack(snapshots).mean(dim=0)
        outer[index].step()
        for x, then in zip(copies, snapshots, strict=True):
            x.detach().chunk(fragments)[index].add_(anchors[index] - then)

    for step in range(1, steps + 1):
        for x, point, optimizer in zip(copies, points, inner, strict=True):
            x.grad = x.detach() - point
            optimizer.step()
        if step % (every // fragments) == 0:
            if travelling:
                arrive(*travelling)
            index = (step // (every // fragments) - 1) % fragments
            travelling = index, [x.detach().chunk(fragments)[index].clone() for x in copies]
            if fragments == 1:
                travelling = arrive(*travelling)
    return torch.stack(copies).detach()


@pytest.mark.parametrize("fragments", [1, 2, 6])
@pytest.mark.parametrize(
    ("graph", "nodes", "options"),
    [("one-peer", 8, TREE), ("path", 3, TREE), ("grid", 6, TREE), ("complete", 4, {})],
)
def test_an_exact_mean_with_an_outer_step_is_diloco(graph, nodes, options, fragments, monkeypatch):
    monkeypatch.setattr(bucket, "BUCKET_SIZE", 300)
    points, settings = targets(nodes, 2400), {"local_steps": 6, "fragments": fragments}
    outer = Outer(0.7, 0.9) if options or fragments == 1 else None
    adamw = lambda params: torch.optim.AdamW(params, 0.05)  # noqa: E731
    x, _ = descend(graph, points, 27, adamw, outer=outer, **settings, **options)
    if outer is None:
        expected, _ = descend(graph, points, 27, adamw, outer=Outer(1, 0), **settings, **TREE)
    else:
        expected = plain_diloco(points, 27, 6, fragments)
    torch.testing.assert_close(x, expected)


def plain_late_means(points, steps, every, fragments, delay):
    """Each fragment's mean arrives `delay` steps after its turn, and keeps what came since."""
    x, arrivals = torch.zeros_like(points), {}
    for step in range(1, steps + 1):
        x -= 0.1 * (x - points)
        for part, change in arrivals.pop(step, ()):
            part += change
        if step % (every // fragments) == 0:
            part = x.chunk(fragments, dim=1)[(step // (every // fragments) - 1) % fragments]
            arrivals.setdefault(step + delay, []).append((part, part.mean(dim=0) - part))
        for part, change in arrivals.pop(step, ()):
            part += change
    return x


@pytest.mark.parametrize(
    ("every", "fragments", "delay"),
    [(1, 1, 0), (1, 1, 1), (6, 1, 4), (6, 3, 0), (6, 3, 1), (6, 3, 5), (6, 6, 6)],
)
def test_a_mean_comes_late_by_its_delay(every, fragments, delay):
    points, options = targets(5, 60), {"local_steps": every, "fragments": fragments, "delay": delay}
    x, _ = descend("ring", points, 29, **options, **TREE)
    torch.testing.assert_close(x, plain_late_means(points, 29, every, fragments, delay))


@pytest.mark.parametrize(
    "options", [{}, {"overlap": False}, {"local_steps": 3}, {"consensus": Chebyshev()}]
)
def test_an_outer_step_that_moves_nothing_changes_nothing(options):
    sgd = lambda params: torch.optim.SGD(params, 0.02, momentum=0.9)  # noqa: E731
    plain, idle = (
        descend("ring", targets(6, 9), 30, sgd, **options, outer=o)[0] for o in (None, Outer(1, 0))
    )
    assert torch.equal(plain, idle)


def test_inner_scale_is_a_smaller_rate_that_the_scheduler_does_not_see():
    options = {"local_steps": 3, **TREE}
    x, scaled = descend("ring", targets(3), 10, outer=Outer(1, 0.5, inner_scale=0.5), **options)
    slow = lambda params: torch.optim.SGD(params, 0.05)  # noqa: E731
    assert torch.equal(x, descend("ring", targets(3), 10, slow, outer=Outer(1, 0.5), **options)[0])
    assert scaled.param_groups[0]["lr"] == 0.1


COMPRESSORS = [LowBit(1), LowBit(2), LowBit(4), Int8(), Dithering(1), Cast(torch.float16)]
COMPRESSORS += [TopK(fraction=0.3), RandK(fraction=0.3), PPS(fraction=0.8)]


@pytest.mark.slow
@pytest.mark.parametrize("compressor", COMPRESSORS, ids=str)
def test_compression_only_delays_the_mean_and_leaves_all_nodes_equal(compressor):
    points = targets(5)
    x = torch.zeros_like(points, requires_grad=True)
    network = simulate("one-peer", 5)
    optimizer = DecentralizedSTM([x], 1.0, 0.0, network=network, compressor=compressor, **TREE)
    reducer, missing = workspace_of(optimizer).reducer, []
    for step in range(120):
        x.grad = -points / 10 if step < 10 else torch.zeros_like(x)
        optimizer.step()
        assert (x == x[0]).all()
        missing.append(points.mean(dim=0) * min(1, (step + 1) / 10) - x[0].detach())
        held = reducer.errors[0].view(5, -1).sum(dim=0)[: x.shape[1]]
        torch.testing.assert_close(held, missing[-1])
    assert missing[-1].norm() <= 0.1 * missing[9].norm() + 1e-6


@pytest.mark.parametrize(
    ("graph", "nodes"),
    [
        ("one-peer", 2),
        ("one-peer", 3),
        ("one-peer", 6),
        ("one-peer", 16),
        ("ring", 7),
        ("torus", 9),
    ],
)
def test_the_load_is_even_and_that_of_an_all_reduce(graph, nodes):
    width = 1024 * nodes
    _, optimizer = descend(graph, targets(nodes, width).float(), 1, outer=Outer(), **TREE)
    sent = workspace_of(optimizer).comm.sent
    assert sent.sum() == pytest.approx(8 * width * (nodes - 1), rel=0.01)
    assert sent.max() <= (1.51 if nodes == 3 else 1.1) * sent.mean()


@pytest.mark.slow
@pytest.mark.parametrize("bits", [1, 2, 4])
@pytest.mark.parametrize("options", [{}, {"overlap": False}, {"local_steps": 4, "fragments": 2}])
def test_low_bits_are_stable_under_gossip(bits, options):
    points = targets(8, 600)
    sgd = lambda params: torch.optim.SGD(params, 0.002, momentum=0.9)  # noqa: E731
    x, _ = descend("one-peer", points, 300, sgd, compressor=LowBit(bits), **options)
    torch.testing.assert_close(x.mean(dim=0), points.mean(dim=0), atol=0.01, rtol=0)
    assert (x - x.mean(dim=0)).square().mean() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"compressor": LowBit(2), "local_steps": 2, **TREE}])
def test_tracking_finds_the_mean_losss_minimum_where_adam_alone_does_not(options):
    points = targets(4, 200).exp()
    adam = lambda params: torch.optim.Adam(params, 0.02, (0.9, 0.95), eps=0.1)  # noqa: E731

    def error(tracking):
        x, _ = descend("ring", points, 1500, adam, tracking=tracking, **options)
        return (x.mean(dim=0) - points.mean(dim=0)).abs().mean()

    assert error(False) > 0.2
    assert error(True) < 0.01


RESUMED = [
    {"compressor": LowBit(2), **TREE},
    {"compressor": PPS(fraction=0.5), "local_steps": 7, "fragments": 2, **TREE},
    {"outer": Outer(), "local_steps": 5, "fragments": 3, "tracking": True, **TREE},
    {"outer": Outer(0.7, 0.5), "local_steps": 4, "fragments": 2, "compressor": LowBit(4)},
    {"outer": Outer(0.7, 0.5), "local_steps": 3, "consensus": Chebyshev()},
    {"tracking": True, "compressor": Int8()},
    {"compressor": Dithering(3), "local_steps": 4, "fragments": 4, "delay": 3, **TREE},
    {"traffic": 1 / 20, "tracking": True},
]


@pytest.mark.slow
@pytest.mark.parametrize("options", RESUMED, ids=str)
def test_a_resume_at_any_step_is_exact(options):
    def start():
        network = simulate("ring", 5)
        model = network.replicate(small_net(0))
        return model, DecentralizedSTM(model, lr=0.02, network=network, **options)

    model, optimizer = start()
    saved = []
    for _ in range(18):
        saved.append(copy.deepcopy((model.state_dict(), optimizer.state_dict())))
        train_net(model, optimizer, 1)
    for step in (0, 3, 4, 5, 6, 9):
        other, resumed = start()
        other.load_state_dict(saved[step][0])
        resumed.load_state_dict(saved[step][1])
        train_net(other, resumed, 18 - step)
        assert_same(snapshot(other), snapshot(model))


@pytest.mark.parametrize("options", [TREE | {"compressor": LowBit(2)}, {"outer": Outer(1, 0.3)}])
def test_parameters_may_be_added_in_mid_round(options):
    points = targets(4, 50)
    _, optimizer = descend("complete", points, 5, local_steps=4, fragments=2, **options)
    params = [*optimizer.param_groups[0]["params"], torch.full_like(points, 9.0).requires_grad_()]
    optimizer.add_param_group({"params": params[1:]})
    for _ in range(300):
        for param in params:
            param.grad = param.detach() - points[:1]
        optimizer.step()
    for param in params:
        torch.testing.assert_close(param.detach(), points[:1].expand(4, -1), atol=0.01, rtol=0)


def test_another_methods_checkpoint_is_refused():
    _, gossip = descend("ring", targets(3), 2)
    _, mean = descend("ring", targets(3), 2, outer=Outer(), **TREE)
    for ours, theirs in ((gossip, mean), (mean, gossip)):
        with pytest.raises(ValueError, match="outer loop"):
            ours.load_state_dict(theirs.state_dict())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fragments": 3, "local_steps": 2}, "Raise local_steps"),
        ({"delay": 3, "local_steps": 2, **TREE}, "Raise local_steps"),
        ({"delay": -1, **TREE}, "delay must be"),
        ({"fragments": 2, "local_steps": 2, "consensus": Chebyshev()}, "Gossip"),
        ({"fragments": 9, "local_steps": 9}, "more than the 4 numbers"),
        ({"outer": (0.7, 0.9)}, "must be an Outer"),
        ({"outer": Outer(), "penalty": QuadraticPenalty(1.0)}, "Leave outer out"),
    ],
)
def test_unsound_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        descend(nx.cycle_graph(3), targets(3, 4), 0, **options)


@pytest.mark.parametrize("option", [{"outer": Outer()}, {"tracking": True}, {"traffic": 0.1}])
def test_the_form_with_constants_refuses_them(option):
    with pytest.raises(ValueError, match="go with lr"):
        DecentralizedSTM(small_net(0), L=1.0, **option)
