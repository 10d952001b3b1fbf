"""A peer that dies, stalls or falls out of step gives an error that names it."""

import os
import signal
import time

import pytest
import ranks
from problems import small_net, train_net

import torchdec


def job(topology="ring", timeout=30):
    model = small_net()
    network = torchdec.connect(topology, timeout=timeout)
    return model, torchdec.DecentralizedSTM(model, lr=0.01, network=network)


def loses_rank_1(rank, how):
    model, optimizer = job(timeout=3)
    train_net(model, optimizer, 3)
    if rank == 1:
        os.kill(os.getpid(), how)
    with pytest.raises(RuntimeError) as first:
        train_net(model, optimizer, 50)
    with pytest.raises(RuntimeError) as again:
        optimizer.step()
    return str(first.value), str(again.value)


@pytest.mark.parametrize(
    ("how", "words"),
    [(signal.SIGKILL, "closed its connection"), (signal.SIGSTOP, "did not answer")],
)
def test_a_lost_peer_is_named(how, words):
    (first, again), _ = ranks.run(2, loses_rank_1, how, doomed=[1])
    assert first.startswith(f"rank 1 {words}")
    assert again == first


def stops_early(rank):
    model, optimizer = job()
    train_net(model, optimizer, 5 if rank == 1 else 8)
    with optimizer.averaged():
        pass


def test_unequal_steps_are_explained():
    for failure in ranks.outcomes(2, stops_early):
        assert failure.kind is RuntimeError
        assert "in averaged()" in failure.message
        assert "in round 5" in failure.message
        assert "shards of unequal length" in failure.message


def slow_last_step(rank):
    model, optimizer = job()
    train_net(model, optimizer, 2)
    time.sleep(2 * rank)
    train_net(model, optimizer, 1)
    return optimizer.steps


def test_a_rank_that_ends_first_waits_for_its_last_exchange():
    assert ranks.run(2, slow_last_step) == [3, 3]


def steps_after_close(rank):
    model, optimizer = job()
    train_net(model, optimizer, 2)
    optimizer.network.close()
    optimizer.network.close()
    train_net(model, optimizer, 1)


def test_a_closed_network_says_so():
    for failure in ranks.outcomes(2, steps_after_close):
        assert failure.message == "the network has been closed."
