"""`network.sum` and `network.gather`."""

import math

import memory
import pytest
import torch
from torch.testing import assert_close

import torchdec

VALUES = [
    lambda rank: torch.tensor([2**60 + rank, -rank]),
    lambda rank: torch.tensor(rank > 0),
    lambda rank: torch.linspace(-1, 1, 5000).view(50, 100).T * 10.0**rank,
    lambda rank: torch.tensor([1 + 2j]) * rank,
    lambda rank: torch.zeros(0, 3),
    lambda rank: torch.tensor(1e-30 * rank, dtype=torch.float64),
]


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("on_failure", ["raise", "continue"])
@pytest.mark.parametrize("topology", ["path", "one-peer"])
def test_sums_are_torchs(topology, on_failure, secure):
    def sums(rank):
        network = torchdec.connect(topology, on_failure=on_failure)
        assert network.gather({"rank": (rank,)}) == {n: {"rank": [n]} for n in range(4)}
        assert network.sum(0.1, secure).item() == pytest.approx(0.4, abs=1e-13)
        return [network.sum(value(rank), secure) for value in VALUES]

    stacks = [torch.stack(list(map(value, range(4)))) for value in VALUES]
    simulated = [torchdec.simulate(topology, 4).sum(stack, secure) for stack in stacks]
    for totals in (*memory.run(4, sums), simulated):
        assert_close(totals, [stack.sum(dim=0) for stack in stacks], rtol=1e-6, atol=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda network, rank: network.sum(torch.zeros(2, 3).movedim(0, rank)), "shape [3, 2]"),
        (lambda network, rank: network.sum(1, secure=rank), "secure=True"),
        (lambda network, rank: network.sum(1, secure=True), "at least 3 nodes"),
        (lambda network, rank: network.sum(math.nan if rank else 1.0, True), "rank 1 has NaN"),
        (lambda network, rank: network.gather(torch.ones(1)), "takes a JSON value"),
        (lambda network, rank: (network.sum if rank else network.gather)(1), "in network.sum()"),
    ],
)
def test_mistakes_are_named_on_every_rank(call, words):
    for failure in memory.outcomes(2, lambda rank: call(torchdec.connect(), rank)):
        assert words in failure.message, failure.trace


@pytest.mark.parametrize("secure", [False, True])
def test_after_uneven_steps_a_loss_and_a_return(secure):
    def train(rank):
        network, world = torchdec.connect("ring", on_failure="continue"), memory.world()
        early = network.sum(10**rank, secure).item(), network.gather(rank)
        optimizer = torchdec.DecentralizedSTM(torch.nn.Linear(1, 1), 0.1, network=network)
        totals = set()
        while optimizer.steps < 30:
            optimizer.step()
            world.sleep(0.1)
            totals.add(network.sum(10**rank, secure).item())
            if (rank, optimizer.steps) == (2, 5):
                world.at(world.time + 1, lambda: world.start(2))
                memory.kill()
        for _ in range(rank):
            optimizer.step()
        return early, totals, network.gather(optimizer.steps)

    for rank, (early, totals, steps) in enumerate(memory.run(4, train)):
        assert early == (1111, {n: n for n in range(4)})
        assert totals == ({1111} if rank == 2 else {1011, 1111})
        assert steps == {n: 30 + n for n in range(4)}
