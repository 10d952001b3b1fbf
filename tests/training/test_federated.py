import copy

import pytest
import torch
from problems import Quadratic
from torch import nn

from torchdec import DecentralizedSTM, simulate


@pytest.mark.parametrize("momentum", [0.0, 0.9])
@pytest.mark.parametrize("local_steps", [2, 5])
def test_local_steps_on_the_complete_graph_are_fedavg(local_steps, momentum):
    nodes, rounds = 4, 3
    start = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1)).double()
    batches = torch.randn(rounds, local_steps, nodes, 8, 3).double() + torch.randn(nodes, 1, 3)

    server, clients = copy.deepcopy(start), [copy.deepcopy(start) for _ in range(nodes)]
    sgds = [torch.optim.SGD(c.parameters(), 0.05, momentum, nesterov=momentum > 0) for c in clients]
    for round in range(rounds):
        for node, (client, sgd) in enumerate(zip(clients, sgds, strict=True)):
            client.load_state_dict(server.state_dict())
            for x in batches[round, :, node]:
                sgd.zero_grad()
                (client(x) - node).square().mean().backward()
                sgd.step()
        states = [client.state_dict() for client in clients]
        server.load_state_dict({key: sum(s[key] for s in states) / nodes for key in states[0]})

    network = simulate("complete", nodes)
    model = network.replicate(start)
    optimizer = DecentralizedSTM(model, 0.05, momentum, network=network, local_steps=local_steps)
    for x in batches.flatten(0, 1):
        optimizer.zero_grad()
        (model(x) - torch.arange(nodes)[:, None, None]).square().mean((1, 2)).sum().backward()
        optimizer.step()
    for ours, theirs in zip(model.parameters(), server.parameters(), strict=True):
        torch.testing.assert_close(ours, theirs.expand_as(ours))
    assert network.stats.rounds == rounds


@pytest.mark.slow
@pytest.mark.parametrize("topology", ["ring", "one-peer"])
@pytest.mark.parametrize("local_steps", [3, 10])
def test_local_steps_converge_on_sparse_graphs(topology, local_steps):
    problem = Quadratic(6, condition=3)
    x, optimizer = problem.start(simulate(topology, 6), lr=0.3, local_steps=local_steps)
    for _ in range(9):
        answer = problem.advance(x, optimizer, 300)
        optimizer.param_groups[0]["lr"] /= 3
    assert problem.error(answer) < 0.02


def test_scaling_each_loss_by_its_share_gives_the_pooled_optimum():
    shards = [torch.randn(size, dtype=torch.float64) + size for size in (1, 4, 10)]
    pooled = torch.cat(shards)
    weights = [len(shards) * len(shard) / len(pooled) for shard in shards]
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = DecentralizedSTM([x], L=weights, mu=weights, network=simulate("path", 3))
    for _ in range(100):
        optimizer.zero_grad()
        sum(weights[i] * (x[i] - shards[i]).square().mean() / 2 for i in range(3)).backward()
        optimizer.step()
    torch.testing.assert_close(x.detach(), pooled.mean().expand(3))
