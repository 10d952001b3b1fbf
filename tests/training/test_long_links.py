"""Exact means on links with delay, in memory, where the clock shows exactly who waits."""

import logging
import random

import memory
import networkx as nx
import pytest
import torch
from problems import assert_same

import torchdec
from torchdec import Decentralized, Int8, LowBit, Outer, TreeAverage
from torchdec.core import workspace_of
from torchdec.network import communicator_of
from torchdec.topology import Topology, few_hops, graphs_of

FAR = {"delay": 0.075, "jitter": 0.002, "rate": 6e6}
LATE = {"consensus": TreeAverage(), "compressor": LowBit(2), "outer": Outer(0.9, 0.5)}
LATE |= {"local_steps": 4, "fragments": 4, "delay": 3}


class Run:
    """Each node pulls towards points of its own."""

    def __init__(self, width=5000, inner=torch.optim.AdamW, **options):
        nodes = options["network"].nodes if "network" in options else [0]
        self.x = torch.zeros(len(nodes), width, requires_grad=True)
        self.optimizer = Decentralized(inner([self.x], 0.05), **options)
        self.network = self.optimizer.network
        self._points = torch.tensor(self.network.nodes)[:, None] * torch.linspace(-1, 2, width)

    def steps(self, count, seconds=0.0):
        """Returns the seconds of each."""
        start = memory.world().time if seconds else 0
        for _ in range(count):
            if seconds:
                memory.world().sleep(seconds)
            self.x.grad = self.x.detach() - self._points
            self.optimizer.step()
        return seconds and (memory.world().time - start) / count

    def agreed(self):
        with self.optimizer.agreed():
            return self.x.detach().clone()


def pace(rank, topology, on_failure, options):
    run = Run(network=torchdec.connect(topology, on_failure=on_failure), **options)
    run.steps(6, 0.25)
    link = communicator_of(run.network).transport.links[rank ^ 1]
    notices, tell = [], link.tell
    link.tell = lambda notice: notices.append(notice) or tell(notice)
    seconds = run.steps(12, 0.25)
    return seconds, [notice for notice in notices if b"ballot" in notice]


@pytest.mark.parametrize("on_failure", ["raise", "continue"])
@pytest.mark.parametrize(
    ("topology", "options", "expected"),
    [
        ("complete", {"traffic": 1 / 100}, 0.25),
        ("complete", {"traffic": 1 / 30}, 0.25),
        ("complete", {"traffic": 1 / 4}, 0.25),
        ("complete", {"traffic": 1 / 4, "delay": 0}, 0.25 + 2 * 0.075),
        ("complete", {"traffic": 1 / 4, "delay": 1, "inner": torch.optim.SGD}, 0.25),
        ("ring", LATE | {"delay": 1}, 4 * 0.075),
        ("ring", LATE | {"delay": 2}, 0.25),
    ],
    ids=str,
)
def test_a_step_waits_only_for_what_its_delay_cannot_hide(topology, options, expected, on_failure):
    for seconds, ballots in memory.run(4, pace, topology, on_failure, options, links=FAR):
        assert seconds == pytest.approx(expected, abs=0.015)
        assert not ballots


def states(rank, topology, options):
    simulated = rank is None
    network = torchdec.simulate(topology, 5) if simulated else torchdec.connect(topology)
    run, saved = Run(network=network, **options), []
    for _ in range(10):
        run.steps(1, 0 if simulated else memory.world().draw.random() / 5)
        saved.append(run.optimizer.state_dict())
    return run.x.detach(), saved, network.stats


@pytest.mark.parametrize("topology", ["complete", "path", "one-peer"])
@pytest.mark.parametrize(
    "options", [LATE, LATE | {"tracking": True, "compressor": torchdec.PPS(9)}]
)
def test_neither_weights_nor_checkpoints_depend_on_timing(topology, options):
    first, *others = (
        memory.run(5, states, topology, options, seed=seed, links={"jitter": jitter})
        for seed, jitter in enumerate([0.001, 0.1, 1.0])
    )
    for other in others:
        for ours, theirs in zip(first, other, strict=True):
            assert_same(ours[0], theirs[0])
            for a, b in zip(ours[1], theirs[1], strict=True):
                assert_same(a["torchdec"]["channels"]["x"], b["torchdec"]["channels"]["x"])
    simulated, _, stats = states(None, topology, options)
    torch.testing.assert_close(torch.cat([x for x, _, _ in first]), simulated)
    assert sum(own.bytes_sent for _, _, own in first) == stats.bytes_sent


def outlives_a_loss(rank, topology, when):
    run = Run(600, network=torchdec.connect(topology, on_failure="continue"), **LATE)
    if rank == 0:
        world = memory.world()
        world.at(world.time + when, lambda: world.kill(3))
    reducer, mends = workspace_of(run.optimizer).reducer, []
    mend = reducer.mend
    reducer.mend = lambda: mends.append(reducer.references[0].clone()) or mend()
    run.steps(24, 0.1)
    return run.agreed(), reducer.memory["outer momentum"], mends[0]


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["complete", "ring"])
def test_survivors_hold_the_same_weights_whenever_the_loss_comes(topology):
    parted = 0
    for seed in range(20):
        options = {"seed": seed, "doomed": [3], "links": {"jitter": 0.2}}
        when = 0.3 + random.Random(seed).random()
        first, *others = memory.run(4, outlives_a_loss, topology, when, **options)[:3]
        assert all(torch.equal(a, b) for o in others for a, b in zip(o[:2], first[:2], strict=True))
        assert not torch.equal(first[0], first[2])
        parted += any(not torch.equal(other[2], first[2]) for other in others)
    assert parted, "in some schedule, only some of them must have used a round"


def resumes_with_another_momentum(rank):
    """As from a checkpoint between a loss and its mending."""
    run = Run(600, network=torchdec.connect("complete"), **LATE)
    run.steps(9)
    state = run.optimizer.state_dict()
    state["torchdec"]["changes"] = ["SPLIT"]
    state["torchdec"]["channels"]["x"]["memory"]["outer momentum"] += rank
    run.optimizer.load_state_dict(state)
    run.steps(9)
    return run.agreed()


def test_a_renewal_mends_too():
    assert torch.equal(*memory.run(2, resumes_with_another_momentum))


class FailsInTheSecondHop:
    def encode(self, x, generator):
        if getattr(self, "armed", False) and len(x) == 1:
            raise ZeroDivisionError("the user's own")
        return x

    def decode(self, message, like):
        return message

    def __repr__(self):
        return "fails"


def fails_in_the_background(rank):
    options = LATE | {"compressor": (compressor := FailsInTheSecondHop())}
    run = Run(20_000, network=torchdec.connect("complete"), **options)
    run.steps(1, 0.25)
    compressor.armed = rank == 1
    run.steps(8, 0.25)


def test_an_error_in_the_background_is_raised_by_a_step():
    failures = memory.outcomes(3, fails_in_the_background, links=FAR)
    assert [each.kind for each in failures] == [RuntimeError, ZeroDivisionError, RuntimeError]
    assert "rank 1 failed in a mean, with ZeroDivisionError: the user's own" in failures[0].message


def graphs(rank):
    runs = [Run(traffic=1 / 30), Run(), Run(network=torchdec.connect(), traffic=1 / 30)]
    named = Decentralized(torch.optim.AdamW([runs[0].x]), network="one-peer", traffic=1 / 30)
    return [each.network.topology.period for each in (*runs, named)]


def test_traffic_chooses_the_graph_only_if_none_is_given():
    assert memory.run(4, graphs) == [[1, 2, 2, 2]] * 4


@pytest.mark.parametrize(("size", "hops"), [(2, 2), (8, 2), (32, 2), (33, 4), (100, 4), (107, 4)])
def test_that_graph_has_few_hops_and_the_edges_of_one_peer(size, hops):
    graph = nx.Graph(graphs_of(Topology(few_hops(size), size)).union.pairs)
    assert 2 * nx.diameter(graph) == hops
    assert max(degree for _, degree in graph.degree) < 32
    assert all(graph.has_edge(*e) for e in graphs_of(Topology("one-peer", size)).union.pairs)


def resumes_on_the_default(rank):
    before = Run(network=torchdec.connect("one-peer"), traffic=1 / 100)
    before.steps(5)
    for _ in range(2):
        after = Run(traffic=1 / 100)
        after.x.data.copy_(before.x)
        after.optimizer.load_state_dict(before.optimizer.state_dict())
        for run in (before, after):
            run.steps(6)
        assert torch.equal(before.x, after.x)
        before = after


def test_a_checkpoint_keeps_its_trees_on_the_chosen_graph():
    memory.run(4, resumes_on_the_default)


def looks_alone(rank, looks):
    run, seen = Run(traffic=1 / 100), []
    transport = communicator_of(run.network).transport
    for _ in range(9):
        if rank in looks:
            sent = dict(transport.sent)
            seen.append(run.agreed())
            assert transport.sent == sent
        run.steps(1, 0.05)
    return run.x.detach(), seen


def test_agreed_is_the_same_on_all_ranks_and_one_may_look_alone():
    everyone, alone = (memory.run(3, looks_alone, looks) for looks in ([0, 1, 2], [0]))
    assert_same([x for x, _ in everyone], [x for x, _ in alone])
    assert_same([seen for _, seen in everyone], [alone[0][1]] * 3)
    assert not torch.equal(everyone[0][0], everyone[1][0])


def test_agreed_is_diloco_s_outer_model():
    run = Run(7, network=torchdec.simulate("ring", 3), consensus=TreeAverage(), **ROUNDS_OF_3)
    run.steps(3)
    outer = run.x.detach().clone()
    run.steps(2)
    assert not torch.equal(run.x, outer)
    assert torch.equal(run.agreed(), outer)


ROUNDS_OF_3 = {"local_steps": 3, "outer": Outer()}


def test_agreed_before_the_first_step_shows_weights_that_were_loaded_late():
    run = Run(7, network=torchdec.simulate("ring", 3), traffic=1)
    run.x.data.fill_(2.0)
    assert run.agreed().eq(2).all()


def test_gossip_has_no_agreed_weights():
    with pytest.raises(RuntimeError, match=r"needs an exact mean.*averaged\(\)"):
        Run(7, network=torchdec.simulate("ring", 3), compressor=Int8()).optimizer.agreed()


def chooses(rank, seconds):
    run = Run(20_000, traffic="auto")
    run.steps(12, seconds)
    return run.optimizer.state_dict()["torchdec"]["choice"], run.steps(48, seconds)


def test_auto_spends_local_steps_and_delay_only_where_the_link_needs_them(monkeypatch):
    monkeypatch.setattr(torchdec.training.auto_traffic.Stopwatch, "_work", lambda self: 0.0)
    near, _ = memory.run(3, chooses, 0.25, links={"jitter": 0.0})[0]
    assert (near[0], near[1], near[5]) == (8, 1, 0)
    far, seconds = memory.run(3, chooses, 0.03, links=FAR)[0]
    assert 3 <= far[1] <= 16
    assert seconds < 0.03 + 0.17 / far[1]
    between, seconds = memory.run(3, chooses, 0.2, links=FAR)[0]
    assert (between[1], between[5]) == (1, 1)
    assert seconds == pytest.approx(0.2, rel=0.05)


def waits(rank, seconds, width, options, pause=0.0):
    run = Run(width, network=torchdec.connect("path"), **options)
    for _ in range(3):
        run.steps(int(6 / max(seconds)) + 12, seconds[rank])
        memory.world().sleep(pause * (rank == 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "links", "arguments"),
    [
        ("latency: a round trip takes 150 ms", FAR, ([0.2] * 4, 500, {"traffic": 1})),
        ("bandwidth: a rank sends 0.16 MB", {"rate": 2e5}, ([0.2] * 4, 20_000, {})),
        ("a slow rank: rank 3 takes 400 ms", {}, ([0.2, 0.2, 0.2, 0.4], 500, {})),
        ("a slow rank: rank 0 takes 900 ms", FAR, ([0.9, 0.3, 0.3, 0.3], 500, {"traffic": 1})),
        (None, FAR, ([0.2] * 4, 500, {})),
        (None, {}, ([0.2, 0.2, 0.2, 0.22], 500, {"traffic": 1})),
        (None, {}, ([0.3] * 4, 500, {}, 5.0)),
        (None, {}, ([0.2, 0.2, 0.2, 0.4], 500, {"asynchronous": True})),
    ],
)
def test_one_warning_names_the_cause_of_waiting(cause, links, arguments, caplog):
    memory.run(4, waits, *arguments, links=links)
    warnings = [each.message for each in caplog.records if each.levelno >= logging.WARNING]
    explanations = [words for words in warnings if "The cause is" in words]
    assert len(explanations) == bool(cause)
    for words in explanations:
        assert f"The cause is {cause}" in words
