"""`traffic=`, in the simulator and on real processes."""

import logging
import logging.handlers
import math
import time
from itertools import combinations

import memory
import pytest
import ranks
import torch
from problems import assert_same, small_net, snapshot, train_net

import torchdec
from torchdec import (
    Decentralized,
    DecentralizedSTM,
    Gossip,
    Int8,
    LowBit,
    Outer,
    TreeAverage,
    simulate,
)
from torchdec.network.speed import Speed
from torchdec.training import auto_traffic


def stepper(network, width, **options):
    """An optimizer whose nodes pull towards their own numbers, and its step."""
    x = torch.zeros(len(network.nodes), width, requires_grad=True)
    optimizer = Decentralized(torch.optim.AdamW([x], 0.05), network=network, **options)

    def step(target=None):
        own = torch.tensor(network.nodes)[:, None] if target is None else target
        x.grad = x.detach() - own * torch.linspace(0.5, 1.5, width)
        optimizer.step()

    return x, optimizer, step


@pytest.mark.slow
@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.parametrize("traffic", [1, 1 / 5, 1 / 25, 1 / 30, 1 / 70])
@pytest.mark.parametrize(
    ("graph", "nodes", "width"),
    [("one-peer", 2, 30), ("one-peer", 3, 5000), ("star", 5, 9000), ("complete", 6, 20_000)],
)
def test_the_limit_holds_at_every_step(graph, nodes, width, traffic, tracking):
    network = simulate(graph, nodes)
    _, _, step = stepper(network, width, traffic=traffic, tracking=tracking)
    for steps in range(1, 41):
        step()
        assert network.stats.bytes_sent <= traffic * 8 * width * (nodes - 1) * steps
    if width > 30:
        assert network.stats.bytes_sent >= min(traffic, 0.5) * 8 * width * (nodes - 1) * 40 / 3


@pytest.mark.parametrize("traffic", [1 / 3, 1 / 30, 1 / 200])
def test_the_logged_arguments_give_the_same_run(traffic, caplog):
    with caplog.at_level(logging.INFO, "torchdec"):
        runs = [stepper(simulate("ring", 4), 3000, traffic=traffic)]
    assert len(caplog.messages) == 1
    runs.append(stepper(simulate("ring", 4), 3000, **logged(caplog)))
    for _, _, step in runs:
        for _ in range(50):
            step()
    assert torch.equal(runs[0][0], runs[1][0])


def logged(caplog):
    return eval(f"dict({caplog.messages[-1].partition(': ')[2]})", vars(torchdec).copy())


GIVEN = {
    "compressor": Int8(),
    "local_steps": 12,
    "fragments": 3,
    "outer": Outer(0.9, 0.2),
    "delay": 2,
}


@pytest.mark.parametrize(
    "names", [*combinations(GIVEN, 1), *combinations(GIVEN, 2), GIVEN], ids=str
)
def test_it_keeps_what_is_given_and_chooses_the_rest(names, caplog):
    given = {name: GIVEN[name] for name in names}
    with caplog.at_level(logging.INFO, "torchdec"):
        x, optimizer, step = stepper(simulate("ring", 4), 3000, traffic=1 / 40, **given)
    arguments = logged(caplog)
    assert given.items() <= arguments.items()
    twin, _, twins_step = stepper(simulate("ring", 4), 3000, **arguments)
    for steps in range(1, 31):
        step(), twins_step()
        assert optimizer.network.stats.bytes_sent <= 8 * 3000 * 3 * steps / 40
    assert optimizer.network.stats.bytes_sent > 8 * 3000 * 3 * 30 / 40 / 3
    assert torch.equal(x, twin)


def test_a_limit_that_the_given_options_cannot_meet_is_explained():
    with pytest.raises(
        ValueError, match=r"0.01 cannot be met with local_steps=2.*least is 1/7\.\d "
    ):
        stepper(simulate("ring", 3), 3000, traffic=0.01, local_steps=2, compressor=Int8())


@pytest.mark.parametrize("consensus", [TreeAverage(), Gossip()])
def test_it_refuses_a_consensus_hook(consensus):
    with pytest.raises(ValueError, match="Leave out consensus"):
        stepper(simulate("ring", 3), 9, traffic=0.1, consensus=consensus)


CHANGES = [
    ({"traffic": 1 / 60}, {"traffic": 1 / 5}),
    ({"traffic": 1 / 60}, {"traffic": 1 / 60, "compressor": LowBit(4)}),
    ({"traffic": 1 / 60}, {"traffic": 1 / 60, "local_steps": 9}),
    ({"traffic": 1 / 60}, {}),
    ({"compressor": Int8()}, {"traffic": 1 / 60}),
    ({"compressor": Int8(), "tracking": True}, {"compressor": LowBit(4), "tracking": True}),
    ({}, {"compressor": Int8()}),
    ({"compressor": Int8()}, {}),
]


def resumes_otherwise(rank, before, after, folder):
    network = simulate("ring", 3) if rank is None else torchdec.connect("ring")
    x, optimizer, step = stepper(network, 2000, **before)
    for _ in range(25):
        step()
    torchdec.Checkpoints(folder, optimizer).save()
    y, resumed, step = stepper(network, 2000, **after)
    assert torchdec.Checkpoints(folder, resumed).restore() == 25
    assert torch.equal(x, y)
    assert_same(resumed.state[y], optimizer.state[x])
    step(3.0)  # It takes the nodes' mean, which counts as the start does.
    sent = network.stats.bytes_sent
    for count in range(180):
        resumed.param_groups[0]["lr"] = 0.2 * (1 - count / 180)
        step(3.0)
    sent = network.stats.bytes_sent - sent
    with resumed.averaged():
        assert (y[0] - 3 * torch.linspace(0.5, 1.5, 2000)).abs().mean() < 0.03
    return sent


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), CHANGES, ids=str)
def test_a_job_resumes_under_another_traffic_or_compressor(before, after, tmp_path, caplog):
    sent = resumes_otherwise(None, before, after, tmp_path / "simulated")
    assert sent <= after.get("traffic", 2) * 8 * 2000 * 2 * 180
    assert "The exchanges begin anew" in caplog.text
    if before == CHANGES[0][0]:
        assert sum(memory.run(3, resumes_otherwise, before, after, tmp_path / "ranks")) == sent


def test_another_compressor_keeps_the_outer_momentum():
    options = {"consensus": TreeAverage(), "outer": Outer(), "local_steps": 4}
    _, optimizer, step = stepper(simulate("ring", 3), 50, compressor=Int8(), **options)
    for _ in range(9):
        step()
    _, resumed, step = stepper(simulate("ring", 3), 50, compressor=LowBit(4), **options)
    resumed.load_state_dict(optimizer.state_dict())
    step()
    assert_same(resumed.channels["x"].memory, optimizer.channels["x"].memory)
    assert resumed.channels["x"].memory["outer momentum"].any()


@pytest.mark.parametrize("traffic", [0, -1, 100, math.nan, "fast", True, "auto"])
def test_bad_limits_are_refused(traffic):
    with pytest.raises(ValueError, match="traffic"):
        stepper(simulate("ring", 3), 9, traffic=traffic)


@pytest.mark.parametrize("traffic", [1 / 300, "auto"])
def test_one_node_takes_the_inner_optimizers_steps(traffic):
    runs = [stepper(torchdec.connect(device="cpu"), 9, **o) for o in ({"traffic": traffic}, {})]
    for _, _, step in runs:
        for _ in range(30):
            step(1.0)
    assert torch.equal(runs[0][0], runs[1][0])


def slow_links(rate):
    auto_traffic.slowest_node = lambda *_: Speed(rate, 1e-4)


def auto_then_resume(rank, rate):
    if rate:
        slow_links(rate)
    logging.getLogger("torchdec").addHandler(log := logging.handlers.BufferingHandler(9))
    logging.getLogger("torchdec").setLevel(logging.INFO)
    network = torchdec.connect()

    def start():
        model = small_net(0, hidden=500)
        return model, DecentralizedSTM(model, lr=0.001, network=network, traffic="auto")

    model, optimizer = start()
    for _ in range(15):
        time.sleep(0.02 * (rank + 1))
        train_net(model, optimizer, 1)
    saved = snapshot(model), optimizer.state_dict()
    train_net(model, optimizer, 40)
    other, resumed = start()
    other.load_state_dict(saved[0])
    resumed.load_state_dict(saved[1])
    train_net(other, resumed, 40)
    assert_same(snapshot(other), snapshot(model))
    return [record.getMessage() for record in log.buffer]


@pytest.mark.processes
def test_auto_chooses_once_and_alike_by_the_links_and_a_checkpoint_keeps_it():
    shares = []
    for rate in (None, 5000):
        (first,), *others = ranks.run(3, auto_then_resume, rate)
        assert others == [[first]] * 2
        shares.append(float(first.split("1/")[1].split()[0]))
    assert shares[0] < shares[1]


def resumes_in_mid_round(rank, folder):
    def start():
        x, optimizer, step = stepper(torchdec.connect(), 5000, traffic=1 / 150, tracking=True)
        return x, step, torchdec.Checkpoints(folder, optimizer)

    x, step, checkpoints = start()
    for count in range(1, 61):
        step()
        if count == 31:
            checkpoints.save()
    y, step, checkpoints = start()
    for _ in range(checkpoints.restore(), 60):
        step()
    return torch.equal(x, y)


@pytest.mark.processes
def test_processes_resume_in_mid_round(tmp_path):
    assert all(ranks.run(4, resumes_in_mid_round, tmp_path))


def loses_a_rank(rank, on_failure, graph, fault, kill=ranks.kill):
    network = torchdec.connect(graph, on_failure=on_failure, timeout=20)
    x, optimizer, step = stepper(network, 4000, traffic=1 / 60)
    for count in range(400):
        if (rank, count) == (1, 21) and fault == "kill":
            kill()
        step(math.nan if (rank, count) == (1, 21) else rank if count < 200 else 2.0)
    return x.detach(), torchdec.core.workspace_of(optimizer).reducer.references[0]


@pytest.mark.processes
@pytest.mark.parametrize("fault", ["kill", "NaN"])
def test_a_lost_rank_is_named_at_once(fault):
    results = ranks.outcomes(4, loses_a_rank, "raise", "one-peer", fault, doomed=[1], timeout=18)
    assert all("rank 1" in results[rank].message for rank in (0, 2, 3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the graph has split")
@pytest.mark.parametrize(
    ("graph", "fault", "together"),
    [("one-peer", "kill", [0, 2, 3]), ("ring", "NaN", [0, 2, 3]), ("path", "kill", [2, 3])],
)
def test_survivors_go_on_with_an_exact_mean(graph, fault, together):
    results = memory.outcomes(4, loses_a_rank, "continue", graph, fault, memory.kill, doomed=[1])
    for rank in (0, 2, 3):
        x, anchor = results[rank]
        torch.testing.assert_close(x[0], 2 * torch.linspace(0.5, 1.5, 4000), atol=0.15, rtol=0)
        assert rank not in together or torch.equal(anchor, results[3][1])
