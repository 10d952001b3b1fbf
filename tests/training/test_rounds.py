"""Federated rounds, beside a plain transcription of a server and its clients."""

import copy

import memory
import pytest
import ranks
import torch
from problems import assert_same
from torch import nn
from torch.testing import assert_close

import torchdec
from torchdec import Decentralized, DecentralizedSTM, LowBit, Outer, SecureAverage

SIZES = [8, 24, 16, 40]
DRAW = torch.Generator().manual_seed(0)
DATA = [torch.randn(n, 3, generator=DRAW).double() + site for site, n in enumerate(SIZES)]
EVERYONE = [range(4)] * 3
SAMPLED = [[0, 1, 3], [1, 2, 3], [0, 1, 2]]


def adam(params):
    return torch.optim.Adam(params, 0.05, (0.9, 0.99), eps=1e-3)


def new_model(site=0, heads=False):
    torch.manual_seed(0)
    body = nn.Linear(3, 5), nn.BatchNorm1d(5), nn.Tanh()
    return nn.Sequential(*body, nn.Linear(5, 1 + site * heads)).double()


def epoch(site, model, optimizer):
    for x in DATA[site].split(8):
        optimizer.zero_grad()
        (model(x) - x[:, :1].sin()).square().mean().backward()
        optimizer.step()


def on_a_server(samples, private=(), outer=None, heads=False):
    """FedAvg of McMahan et al., and FedOpt of Reddi et al. Each client keeps its own optimizer."""
    server, clients = new_model(), [new_model(site, heads) for site in range(4)]
    inner = [torch.optim.Adam(client.parameters(), 0.01) for client in clients]
    state, params = server.state_dict(), dict(server.named_parameters())
    keys = [k for k, v in state.items() if v.is_floating_point() and k[0] not in private]
    step = outer(server.parameters()) if outer else torch.optim.SGD(server.parameters(), 1.0)
    for sample in samples:
        for site in sample:
            epoch(site, clients[site], inner[site])
        for key in keys:
            total = sum(SIZES[site] * clients[site].state_dict()[key] for site in sample)
            mean = total / sum(SIZES[site] for site in sample)
            if key in params:
                params[key].grad = state[key] - mean
            else:
                state[key].copy_(mean)
        step.step()
        for client in clients:
            client.load_state_dict({key: state[key] for key in keys}, strict=False)
    return [client.state_dict() for client in clients]


def federate(site, heads=False, **options):
    model = new_model(site, heads)
    inner = torch.optim.Adam(model.parameters(), 0.01)
    options = {"local_steps": None, "weight": SIZES[site]} | options
    return model, Decentralized(inner, model=model, **options)


def take_rounds(site, model, optimizer, samples):
    for sample in samples:
        if site in sample:
            epoch(site, model, optimizer)
        optimizer.exchange(weight=None if site in sample else 0)
    return copy.deepcopy(model.state_dict())


def on_a_site(site, samples, private=(), outer=None, heads=False, **options):
    private = [f"{layer}.*" for layer in private]
    return take_rounds(
        site, *federate(site, heads, private=private, outer=outer, **options), samples
    )


CASES = {
    "FedAvg": (EVERYONE,),
    "FedAdam": (EVERYONE, "", adam),
    "FedBN": (EVERYONE, "1"),
    "client sampling": (SAMPLED,),
    "personal heads of other shapes, sampled, under FedAdam": (SAMPLED, "3", adam, True),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "options", [{}, {"network": "path"}, {"consensus": SecureAverage()}], ids=str
)
def test_rounds_are_a_servers(case, options):
    sites = memory.run(4, lambda site: on_a_site(site, *CASES[case], **options))
    assert_close(sites, on_a_server(*CASES[case]), atol=1e-6, rtol=0)


def on_a_process(site):
    network = torchdec.connect("complete", on_failure="continue")
    case = SAMPLED, "3", adam, True
    return [on_a_site(site, *case, network=network, consensus=c) for c in (None, SecureAverage())]


@pytest.mark.processes
def test_also_on_processes():
    for sites in zip(*ranks.run(4, on_a_process), strict=True):
        assert_close(list(sites), on_a_server(SAMPLED, "3", adam, True), atol=1e-6, rtol=0)


def test_the_simulator_samples_clients_and_keeps_private_layers():
    network, weights = torchdec.simulate("ring", 4), torch.tensor([1.0, 0, 3, 0])
    model = network.replicate(nn.Linear(1, 1))
    start = copy.deepcopy(model.state_dict())
    optimizer = DecentralizedSTM(
        model, 1.0, 0.0, network=network, local_steps=None, private=["bias"]
    )
    (model(torch.ones(4, 1, 1)).view(4) @ torch.arange(4.0)).backward()
    optimizer.step()
    optimizer.exchange(weights)
    assert_close(model.weight, start["weight"] - 1.5)
    assert_close(model.bias, start["bias"] - torch.arange(4.0)[:, None])
    assert (optimizer.rounds, optimizer.steps) == (1, 1)


@pytest.mark.parametrize("options", [{"fragments": 3}, {"delay": 1}, {"traffic": 1 / 2}], ids=str)
def test_an_outer_sgd_is_the_outer_step(options):
    def train(outer):
        x = torch.zeros(3, 4, 500, requires_grad=True)
        exact = {} if "traffic" in options else {"consensus": torchdec.TreeAverage()}
        rest = {"network": torchdec.simulate("ring", 3), "local_steps": 3} | exact | options
        optimizer = DecentralizedSTM([x], 0.1, outer=outer, **rest)
        for _ in range(20):
            x.grad = x.detach() - torch.linspace(0, 1, 6000).view_as(x)
            optimizer.step()
        return x.detach()

    nesterov = train(lambda params: torch.optim.SGD(params, 0.7, 0.5, nesterov=True))
    assert_close(
        nesterov, train(Outer(0.7, 0.5)), atol=2e-3 if "traffic" in options else 1e-5, rtol=0
    )


@pytest.mark.parametrize(
    "options", [{}, {"consensus": SecureAverage()}, {"compressor": LowBit(2)}], ids=str
)
def test_a_resume_between_rounds_or_within_one_is_exact(options, tmp_path):
    def train(site, folder, rounds):
        model, optimizer = federate(site, True, private=["3.*"], outer=adam, **options)
        checkpoints = torchdec.Checkpoints(tmp_path / folder, optimizer)
        checkpoints.restore()
        while optimizer.rounds < rounds:
            optimizer.exchange()
            epoch(site, model, optimizer)
            checkpoints.save()
        return model.state_dict()

    memory.run(4, train, "a", 2)
    assert_same(memory.run(4, train, "a", 4), memory.run(4, train, "b", 4))


def test_a_slow_sites_long_epoch_is_no_silence_and_one_that_has_ended_holds_no_one_back():
    def train(site):
        x, network = torch.zeros(1, requires_grad=True), torchdec.connect(timeout=2)
        optimizer = DecentralizedSTM([x], 1.0, 0.0, network=network, local_steps=None)
        for _ in range([1, 3][site]):
            for _ in range([1, 20][site]):
                x.grad = torch.full_like(x, -0.5)
                optimizer.step()
                memory.world().sleep(0.5)
            optimizer.exchange()
        with optimizer.averaged():
            return x.item(), optimizer.rounds

    assert memory.run(2, train) == [(5.25 + 20, 3)] * 2


def test_weights_that_all_set_between_rounds_are_not_taken_for_an_update():
    def train(site):
        x = torch.zeros(3, requires_grad=True)
        optimizer = DecentralizedSTM([x], 0.1, local_steps=None, outer=adam)
        for round in range(4):
            x.data.add_(round == 1)
            optimizer.step()
            optimizer.exchange()
        return x.tolist()

    assert memory.run(2, train) == [[1, 1, 1]] * 2


@pytest.mark.parametrize("consensus", [None, SecureAverage()], ids=str)
@pytest.mark.parametrize("when", [0.0, 0.004, 0.012, 0.02, 0.03, 0.3])
def test_a_site_that_drops_out_and_returns_gets_the_model_and_its_own_head(
    consensus, when, tmp_path
):
    heads = {}

    def train(site):
        world = memory.world()
        network = torchdec.connect("complete", on_failure="continue")
        options = {"network": network, "consensus": consensus, "private": ["3.*"], "outer": adam}
        model, optimizer = federate(site, True, **options)
        checkpoints, states = torchdec.Checkpoints(tmp_path, optimizer), {}
        if checkpoints.restore():
            assert_same(model[3].state_dict(), heads[site])
            assert optimizer.state[model[3].bias]["step"] in (4, 6)
            assert (model[0].bias in optimizer.state) == (consensus is None)
        while optimizer.rounds < 9:
            epoch(site, model, optimizer)
            world.sleep(0.3)
            if (site, optimizer.rounds) == (2, 2):
                world.at(world.time + when, lambda: world.kill(2))
                world.at(world.time + 0.8, lambda: world.start(2))
            optimizer.exchange()
            states[optimizer.rounds] = model[0].weight.sum().item()
            if optimizer.rounds == 2:
                heads[site] = copy.deepcopy(model[3].state_dict())
                checkpoints.save()
        return states

    first, *others = memory.run(4, train)
    assert all(states.items() <= first.items() and 9 in states for states in others)
    assert len(set(first.values())) == 9


def test_private_tensors_come_from_a_sites_own_file_when_the_job_shrinks(tmp_path):
    def train(site, rounds):
        model, optimizer = federate(site, True, private=["3.*"])
        checkpoints = torchdec.Checkpoints(tmp_path / str(site), optimizer)
        checkpoints.restore()
        state = take_rounds(site, model, optimizer, EVERYONE[:rounds])
        checkpoints.save()
        return {key: value for key, value in state.items() if value.is_floating_point()}

    before = memory.run(4, train, 2)
    with pytest.warns(UserWarning, match=r"old ranks \[3\]"):
        assert_close(memory.run(3, train, 0), before[:3])


@pytest.mark.parametrize(
    ("options", "weight", "words"),
    [
        ({"private": ["tail.*"]}, None, "matches none"),
        ({"private": "3.*"}, None, "must be a list"),
        ({"private": ["*"]}, None, "nothing to train"),
        ({"weight": 0}, None, "sum to zero"),
        ({}, 0, "sum to zero"),
        ({}, -1, "zero or more"),
        ({"outer": lambda params: params}, None, "must return a torch optimizer"),
        ({"consensus": SecureAverage()}, None, "at least 3 nodes"),
    ],
)
def test_mistakes(options, weight, words):
    for failure in memory.outcomes(2, lambda site: federate(site, **options)[1].exchange(weight)):
        assert (failure.kind, words in failure.message) == (ValueError, True), failure.trace


def test_a_round_whose_sampled_sites_are_all_lost_changes_nothing():
    def train(site):
        x, network = torch.zeros(1, requires_grad=True), torchdec.connect(on_failure="continue")
        optimizer = DecentralizedSTM([x], 1.0, 0.0, network=network, local_steps=None)
        x.grad = torch.ones(1)
        optimizer.step()
        memory.kill() if site == 2 else optimizer.exchange(weight=0)
        return x.item()

    assert memory.run(3, train) == [0, 0, None]
