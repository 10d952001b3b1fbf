"""What a site's neighbours, and the hub that sums, get to see."""

import copy
import json

import launch
import memory
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, SecureAverage
from torchdec.core import digest
from torchdec.network.masks import Masks
from torchdec.sites.signatures import Signatures


@pytest.fixture
def capture(monkeypatch):
    """All payloads and notices that any link has carried."""
    seen, post, tell = bytearray(), memory.MemoryLink.post, memory.MemoryLink.tell

    def posting(link, receives, sends, *rest):
        seen.extend(b"".join(data.numpy().tobytes() for data in sends))
        post(link, receives, sends, *rest)

    monkeypatch.setattr(memory.MemoryLink, "post", posting)
    monkeypatch.setattr(memory.MemoryLink, "tell", lambda link, n: (seen.extend(n), tell(link, n)))
    return seen


def shows(capture, tensor):
    """Whether a few of its numbers in a row have travelled, or its digest."""
    raw = tensor.detach().numpy().tobytes()
    return raw[:16] in capture or digest([tensor])[:16].encode() in capture


def new_model():
    return nn.ModuleDict(
        {"body": nn.Linear(8, 8), "norm": nn.BatchNorm1d(8), "head": nn.Linear(8, 8)}
    )


def with_a_return(site, folder, own, options):
    """`own` gets each tensor that a site holds by itself, under the name of its layer."""
    world, model = memory.world(), new_model()
    network = torchdec.connect("star", on_failure="continue")
    own += [("head", copy.deepcopy(model.head.weight))]
    inner = torch.optim.Adam(model.parameters(), 0.01)
    optimizer = Decentralized(inner, network=network, model=model, local_steps=None, **options)
    ema = copy.deepcopy(model)
    checkpoints = torchdec.Checkpoints(folder, optimizer, ema=ema)
    checkpoints.restore()
    while optimizer.rounds < 7:
        before = model.body.weight.detach().clone()
        model.head(model.norm(model.body(torch.randn(4, 8)))).square().sum().backward()
        optimizer.step()
        ema.load_state_dict(model.state_dict())
        own += [
            ("body", model.body.weight.detach() - before),
            ("norm", ema.norm.running_var.clone()),
        ]
        own += [("body", (model.body.weight.detach() - before) / 4)]
        for layer in ("body", "head"):
            weight = model[layer].weight
            own += [
                (layer, weight.detach().clone()),
                (layer, inner.state[weight]["exp_avg"].clone()),
            ]
        with optimizer.averaged():
            world.sleep(0.3)
        optimizer.exchange()
        checkpoints.save()
        if (site, optimizer.rounds) == (2, 2):
            world.at(world.time + 0.1, lambda: world.start(2))
            memory.kill()
    return network.reachable


@pytest.mark.parametrize(
    ("options", "visible"),
    [
        ({}, {"body", "norm", "head"}),
        ({"private": ["head.*", "norm.*"]}, {"body"}),
        ({"private": ["head.*"], "consensus": SecureAverage()}, set()),
    ],
    ids=["plain", "private", "masks"],
)
def test_a_capture(options, visible, capture, tmp_path):
    assert memory.run(4, with_a_return, tmp_path, own := [], options) == [[0, 1, 2, 3]] * 4
    assert {layer for layer, tensor in own if shows(capture, tensor)} == visible


def test_a_nodes_words_are_uniform_and_new_each_time_and_cancel_in_the_sum():
    def hidden():
        tensors = [[torch.full((1, 70_000), 0.25 * node)] for node in range(3)]
        masks = [Masks(node, tensors[node], 1 + node, None) for node in range(3)]
        offers = {node: each.offer for node, each in enumerate(masks)}
        words = [each.hide(offers, False, RuntimeError)[0] for each in masks]
        masks[0].reveal([sum(words)], {}, mean=True)
        assert_close(tensors[0][0], torch.full((1, 70_000), 2 / 6), atol=1e-7, rtol=0)
        return words

    first, second = hidden(), hidden()
    for words in (first[0], first[0] + first[1], first[0] - second[0]):
        counts = words.view(torch.uint8).bincount().double()
        assert ((counts - counts.mean()).square() / counts.mean()).sum() < 450  # χ² of 255 degrees


@pytest.mark.parametrize("seed", range(40))
def test_no_sum_is_opened_both_with_and_without_a_node(seed, capture):
    """Whoever has a node's own seed, and all others', can read the sum that they belong to."""

    def add(site):
        network, world = torchdec.connect("complete", on_failure="continue"), memory.world()
        if site == 3:
            world.at(world.time + 0.001 * seed, lambda: world.kill(3))
        return network.sum(torch.full((3000,), 10**site), secure=True).unique().tolist()

    totals = memory.run(4, add, seed=seed)[:3]
    assert totals in ([[1111]] * 3, [[111]] * 3)
    ballots = (b"[" + part for part in bytes(capture).split(b'["ballot","gather",')[1:])
    votes = {}
    for text in ballots:
        number, site, _, value = json.JSONDecoder().raw_decode(text.decode("latin-1"))[0]
        if isinstance(value, str):
            votes.setdefault(number, set()).add(site)
    assert totals[0] == [1111] or {0, 1, 2, 3} not in votes.values()


def test_a_round_with_two_contributors_is_refused():
    def train(site):
        inner = torch.optim.SGD(nn.Linear(1, 1).parameters())
        Decentralized(inner, consensus=SecureAverage(), local_steps=None).exchange(site // 2)

    assert all("has only [2, 3]" in failure.message for failure in memory.outcomes(4, train))


def test_only_a_nodes_own_certificate_signs_for_it(tmp_path):
    ours, foreign = launch.Authority(), launch.Authority()
    first, second = (Signatures(ours.issue(tmp_path / n, f"node-{n}.torchdec")) for n in "01")
    stranger = Signatures(foreign.issue(tmp_path / "x", "node-1.torchdec"))
    expired = Signatures(ours.issue(tmp_path / "y", "node-1.torchdec", days=-1))
    assert first.is_signed(b"key", 1, second.sign(b"key"))
    for proof in (
        second.sign(b"other"),
        [],
        ["", ""],
        *(s.sign(b"key") for s in (first, stranger, expired)),
    ):
        assert not first.is_signed(b"key", 1, proof)


def sums_through_the_hub(node, rank, swaps):
    network = torchdec.connect("star", timeout=20)
    if node == 0 and swaps:
        comm = network._comm
        send, key = comm.transport.coordinator._send, "09" + "00" * 31

        def swapping(peers, notice):
            if notice[:2] == ["ballot", "gather"] and notice[3] == 2:
                notice = [*notice[:-1], [key, *notice[-1][1:]]]
            send(peers, notice)

        comm.transport.coordinator._send = swapping
    return network.sum(node + 1, secure=True).item()


@pytest.mark.processes
def test_with_certificates_a_hub_cannot_swap_the_keys_that_it_relays(tmp_path):
    authority = launch.Authority()
    folders = {n: authority.issue(tmp_path / str(n), f"node-{n}.torchdec") for n in range(3)}
    variables = {n: {"CERTIFICATES": folder, "SECRET": ""} for n, folder in folders.items()}
    assert launch.run([1, 1, 1], sums_through_the_hub, False, variables=variables) == [6] * 3
    _, failure, _ = launch.outcomes([1, 1, 1], sums_through_the_hub, True, variables=variables)
    assert "node 2's masks is not signed" in failure.message


def with_private_heads(node, rank):
    torch.manual_seed(10 * node + rank)
    model = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 1 + node))
    optimizer = torchdec.DecentralizedSTM(model, 0.1, local_steps=None, private=["1.*"])
    for _ in range(2 + node):
        model(torch.randn(4, 2)).square().sum().backward()
        optimizer.step()
    optimizer.exchange()
    return model[0].weight.tolist(), model[1].weight.tolist()


@pytest.mark.processes
def test_a_sites_ranks_have_its_private_tensors_in_common():
    first, second, other = launch.run([2, 1], with_private_heads)
    assert first == second
    assert first[0] == other[0]


def masked(params, **options):
    return Decentralized(torch.optim.SGD(params, 1.0), consensus=SecureAverage(), **options)


def test_sites_that_have_run_out_of_data_hide_no_one():
    def train(site):
        optimizer = masked([x := torch.zeros(3, requires_grad=True)], local_steps=2)
        for _ in range(6 if site == 3 else 2):
            x.grad = torch.ones(3)
            optimizer.step()
        with optimizer.averaged():
            pass

    assert all("has only [3]" in failure.message for failure in memory.outcomes(4, train))


def test_one_sites_edit_is_summed_with_all_updates():
    def train(site):
        x, sums = torch.zeros(1, requires_grad=True), []
        optimizer = masked([x], local_steps=None, outer=torchdec.Outer(2.0, 0))
        optimizer._space.reducer.wire.observer = lambda _, d: sums.append(d.item())
        for round in range(2):
            x.grad = torch.tensor([-1.0])
            optimizer.step()
            x.data.add_(8 * ((site, round) == (1, 1)))
            optimizer.exchange()
        return x.item(), sums[-1]

    assert memory.run(4, train)[0] == (5, 2)


def test_a_buffer_of_large_numbers_leaves_the_statistics_their_precision():
    def evaluate(site):
        model = nn.BatchNorm1d(2)
        model.register_buffer("mask", torch.full((300, 300), -1e9).triu(1))
        optimizer = masked(model.parameters(), model=model)
        model.running_var.fill_(0.25 * site)
        with optimizer.averaged():
            return model.running_var.tolist()

    assert memory.run(3, evaluate) == [[0.25, 0.25]] * 3


def test_a_site_that_returns_gets_all_that_is_common_and_its_own_other_parts(tmp_path):
    """Its epochs outlast the timeout, and it has two optimizers."""

    def train(site):
        world, model = memory.world(), nn.ParameterList(torch.zeros(1) for _ in range(3))
        network = torchdec.connect("complete", on_failure="continue", timeout=1)
        first = masked(model[:2].parameters(), network=network, local_steps=None)
        second = masked([model[2]], network=network, local_steps=None)
        own = torch.optim.SGD([torch.zeros(1)], lr=1 + site)
        checkpoints = torchdec.Checkpoints(tmp_path, first, model=model[:2], own=own)
        checkpoints.restore()
        while first.rounds < 6:
            for _ in range(4):
                for param in model:
                    param.grad = torch.tensor([-0.25])
                first.step(), second.step(), world.sleep(0.5)
            second.exchange(), first.exchange()
            if first.rounds == 1:
                checkpoints.save()
            if (site, first.rounds) == (2, 3):
                world.at(world.time + 0.1, lambda: world.start(2))
                memory.kill()
        return [param.item() for param in model], own.param_groups[0]["lr"]

    assert memory.run(4, train) == [([6, 6, 6], 1 + site) for site in range(4)]


def test_a_layer_that_was_trained_and_then_frozen_is_common():
    def train(site):
        world, (x, y) = memory.world(), (torch.zeros(2, requires_grad=True) for _ in "xy")
        optimizer = masked([x, y], network=torchdec.connect("complete", on_failure="continue"))
        while optimizer.steps < 40:
            y.requires_grad_(optimizer.steps < 5)
            x.grad, y.grad = -torch.ones(2), -torch.ones(2) if y.requires_grad else None
            optimizer.step(), world.sleep(0.1)
            if (site, optimizer.steps) == (2, 25):
                world.at(world.time + 0.1, lambda: world.start(2))
                memory.kill()
        return y.tolist()

    assert memory.run(4, train) == [[5, 5]] * 4
