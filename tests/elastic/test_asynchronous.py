"""With asynchronous=True, a step waits for no neighbour."""

import os
import signal
import time

import churn
import pytest
import ranks
import torch

import torchdec
from torchdec import Cast, DecentralizedSTM, Gossip, Int8, LowBit, Outer, TopK

COMPRESSORS = [None, Cast(torch.bfloat16), Int8(), LowBit(2), TopK(30)]


def start(network, size=100, **options):
    x = torch.zeros(size, requires_grad=True)
    settings = {"lr": 0.0, "momentum": 0.0, "network": network, "asynchronous": True}
    return x, DecentralizedSTM([x], **settings | options)


def values(rank):
    return torch.randn(100, generator=torch.Generator().manual_seed(rank))


def agrees(rank):
    results = []
    for compressor in COMPRESSORS:
        x, optimizer = start("one-peer", compressor=compressor)
        optimizer.step()
        with optimizer.averaged():
            pass
        x.data.copy_(values(rank))
        # The others soon wait in averaged(), and answer from there.
        for _ in range(60 if rank == 3 else 10 * rank + 1):
            optimizer.step()
            time.sleep(0.01 if rank == 3 else 0.001)
        own = x.detach().clone()
        with optimizer.averaged():
            results.append((own, x.detach().clone()))
    return results


@pytest.mark.processes
def test_the_mean_is_kept_and_the_slow_rank_reaches_it():
    mean = torch.stack([values(rank) for rank in range(4)]).mean(0)
    results = ranks.run(4, agrees)
    for own, averaged in results[3]:
        torch.testing.assert_close(averaged, mean, atol=1e-5, rtol=0)
        assert (own - mean).norm() < 0.35 * (values(3) - mean).norm()


def goes_on_beside_one_that_stands(rank, folder):
    x, optimizer = start(torchdec.connect("ring", timeout=60), size=600_000)
    checkpoints = torchdec.Checkpoints(folder / "run", optimizer)
    optimizer.step()
    if rank == 0:
        churn.wait_for(folder / "2 is through")
    while rank == 2 and not optimizer._comm.transport.has_arrived(0):
        time.sleep(0.01)
    for _ in range(30 * rank):
        optimizer.step()
    sent = optimizer._space.reducer.rounds_sent()
    (folder / f"{rank} is through").touch()
    x.data.fill_(rank)
    checkpoints.save()
    saved = x.detach().clone()
    optimizer.step()
    steps = checkpoints.restore()
    assert torch.equal(x, saved)
    for _ in range(5):
        optimizer.step()
    return sent, steps


@pytest.mark.processes
def test_no_step_waits_and_an_edge_has_one_round_in_flight(tmp_path):
    sent, steps = zip(*ranks.run(3, goes_on_beside_one_that_stands, tmp_path), strict=True)
    assert steps == (1, 31, 61)
    assert sent[2][0] == 2


def loses_a_silent_one(rank, on_failure):
    churn.listen()
    _, optimizer = start(network := torchdec.connect("ring", timeout=1.5, on_failure=on_failure))
    optimizer.step()
    if rank == 0:
        os.kill(os.getpid(), signal.SIGSTOP)
    while 0 in network.reachable:
        optimizer.step()
        time.sleep(0.002)
    with optimizer.averaged():
        return network.reachable


@pytest.mark.processes
def test_a_silent_neighbour_is_lost():
    for failure in ranks.outcomes(3, loses_a_silent_one, "raise", doomed=[0])[1:]:
        assert failure.message.startswith("rank 0 did not answer")
    assert ranks.run(3, loses_a_silent_one, "continue", doomed=[0])[1:] == [[1, 2]] * 2


def is_preempted(rank, folder):
    _, optimizer = start("ring")
    checkpoints = torchdec.Checkpoints(folder, optimizer)
    with pytest.raises(SystemExit):  # noqa: PT012
        while True:
            optimizer.step()
            checkpoints.save_if_preempted()
            time.sleep(0.02 if rank else 0.001)
            if rank == 1 and optimizer.steps == 10:
                os.kill(os.getpid(), signal.SIGTERM)
    return optimizer.steps


@pytest.mark.processes
def test_preemption_does_not_wait_for_a_slow_rank_to_catch_up(tmp_path):
    fast, slow = ranks.run(2, is_preempted, tmp_path)
    assert slow < min(fast, 20)
    assert len({path.name.partition("-")[0] for path in tmp_path.iterdir()}) == 1


@pytest.mark.parametrize(
    "options",
    [{"traffic": 0.1}, {"outer": Outer()}, {"tracking": True}, {"consensus": Gossip(2)}],
)
def test_what_would_wait_is_refused(options):
    with pytest.raises(ValueError, match=f"with {next(iter(options))}, ranks wait"):
        start("ring", **options)


def test_the_simulator_refuses_it_and_one_process_takes_it():
    start("ring")[1].step()
    with pytest.raises(ValueError, match="needs real processes"):
        start(torchdec.simulate("ring", 3), size=3)
