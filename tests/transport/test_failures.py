"""A peer that dies, stalls or falls out of step gives an error that names it."""

import os
import signal
import socket
import time
from types import SimpleNamespace

import pytest
import ranks
import torch
from problems import small_net, train_net

import torchdec


def job(topology="ring", timeout=30):
    model = small_net()
    network = torchdec.connect(topology, timeout=timeout)
    return model, torchdec.DecentralizedSTM(model, lr=0.01, network=network)


FAULTS = {
    "killed": (lambda: os.kill(os.getpid(), signal.SIGKILL), "closed its connection"),
    "frozen": (lambda: os.kill(os.getpid(), signal.SIGSTOP), "did not answer"),
    "stuck": (lambda: time.sleep(600), "did not answer"),
}


def loses_rank_0(rank, fault, topology):
    model, optimizer = job(topology, timeout=2.5)
    train_net(model, optimizer, 8)
    if rank == 0:
        FAULTS[fault][0]()
    with pytest.raises(RuntimeError) as first:
        train_net(model, optimizer, 50)
    with pytest.raises(RuntimeError) as again:
        optimizer.step()
    return str(first.value), str(again.value)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("fault", "topology"), [("killed", "path"), ("frozen", "one-peer"), ("stuck", "path")]
)
def test_every_rank_names_the_lost_one_and_not_one_that_waits(fault, topology):
    for first, again in ranks.run(4, loses_rank_0, fault, topology, doomed=[0])[1:]:
        assert first.startswith(f"rank 0 {FAULTS[fault][1]}")
        assert again == first


def killed_in_mid_transfer(rank):
    x = torch.zeros(20_000_000, requires_grad=True)
    optimizer = torchdec.DecentralizedSTM([x], lr=0.1, network=torchdec.connect(timeout=600))
    for step in range(10):
        optimizer.step()
        if rank == 1 and step == 2:
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.processes
def test_a_kill_in_mid_transfer_is_noticed_without_the_timeout():
    failure, _ = ranks.outcomes(2, killed_in_mid_transfer, doomed=[1], timeout=60)
    assert failure.message.startswith("rank 1 closed its connection")


def waits_in_a_circle(rank):
    network = torchdec.connect("ring", timeout=2)
    network._comm.transport.post([((rank + 1) % 3, torch.zeros(1))], [], tag=9)()


@pytest.mark.processes
def test_ranks_that_wait_for_each_other_do_not_hang():
    for failure in ranks.outcomes(3, waits_in_a_circle):
        assert "wait for each other" in failure.message


class SlowGroup:
    """A link on which each segment of a payload takes a fifth of a second."""

    def __init__(self, group):
        self.group, self.send = group, group.send

    def recv(self, tensors, *where):
        work = self.group.recv(tensors, *where)
        slow = SimpleNamespace(wait=lambda limit: (work.wait(limit), time.sleep(0.2)))
        return slow if tensors[0].numel() > 1000 else work


def waits_behind_a_slow_link(rank, folder):
    """One message from 0 to 1 takes four timeouts. Ranks 2 and 3 have only each other's word."""
    network = torchdec.connect("path", timeout=1.5)
    transport = network._comm.transport
    x = torch.full((30 << 17 if rank < 2 else 1,), float(rank))
    if rank == 1:
        transport.links[0]._group = SlowGroup(transport.links[0]._group)
    if rank > 0:
        transport.post([(rank - 1, x)], [], tag=9)()
    if rank < 3:
        transport.post([], [(rank + 1, x[:1] if rank else x)], tag=9)()
    (folder / str(rank)).touch()
    while not (folder / "3").exists():
        time.sleep(0.05)
    return x[-1].item()


@pytest.mark.processes
def test_a_slow_link_is_no_deadlock(tmp_path):
    assert ranks.run(4, waits_behind_a_slow_link, tmp_path) == [0] * 4


def ends_early(rank):
    model, optimizer = job("one-peer", timeout=600)
    with optimizer.network:
        train_net(model, optimizer, 5 if rank == 2 else 20)
        assert rank != 2


@pytest.mark.processes
def test_a_rank_that_fails_is_named_at_once():
    failures = ranks.outcomes(4, ends_early, timeout=60)
    assert failures.pop(2).kind is AssertionError
    for failure in failures:
        assert failure.message.startswith("rank 2 closed")


def closes_early(rank):
    model, optimizer = job()
    train_net(model, optimizer, 5 if rank == 1 else 8)
    optimizer.network.close()
    return optimizer.steps, optimizer.network.stats.rounds


@pytest.mark.processes
def test_a_rank_that_closes_early_answers_the_rest():
    assert ranks.run(2, closes_early) == [(8, 8), (5, 8)]


def slow_last_step(rank):
    model, optimizer = job()
    train_net(model, optimizer, 2)
    time.sleep(2 * rank)
    train_net(model, optimizer, 1)
    return optimizer.steps


@pytest.mark.processes
def test_a_rank_that_ends_first_waits_for_its_last_exchange():
    assert ranks.run(2, slow_last_step) == [3, 3]


def steps_after_close(rank):
    model, optimizer = job()
    train_net(model, optimizer, 2)
    optimizer.network.close()
    optimizer.network.close()
    train_net(model, optimizer, 1)


@pytest.mark.processes
def test_a_closed_network_says_so():
    for failure in ranks.outcomes(2, steps_after_close):
        assert failure.message == "the network has been closed."


def grows_a_buffer(rank):
    model, optimizer = job(timeout=600)
    model.register_buffer("cache", torch.zeros(3 + rank))
    with optimizer.averaged():
        pass


@pytest.mark.processes
def test_buffers_of_different_sizes_are_explained():
    for failure in ranks.outcomes(2, grows_a_buffer, timeout=60):
        assert "their buffer cache" in failure.message
        assert "A buffer must have the same size" in failure.message


def leaves_a_rank_with_workers(rank):
    _, optimizer = job(timeout=600)
    if rank == 1 and (worker := os.fork()) == 0:
        time.sleep(60)
        os._exit(0)
    torch.distributed.barrier()
    if rank == 0:
        optimizer.network.close()
    torch.distributed.barrier()
    return rank == 0 or os.kill(worker, signal.SIGKILL)


@pytest.mark.processes
def test_closing_does_not_wait_for_a_neighbours_forked_workers():
    assert ranks.run(2, leaves_a_rank_with_workers, timeout=40) == [True, None]


def behind_a_firewall(rank):
    """gloo stalls, and only rank 1's calls to a rank are dropped."""
    dial, port = socket.create_connection, int(os.environ["MASTER_PORT"])

    def filtered(place, seconds):
        if rank == 1 and place[1] != port:
            raise TimeoutError
        return dial(place, seconds)

    socket.create_connection, os.environ["GLOO_SOCKET_IFNAME"] = filtered, "lo"
    torch.distributed.ProcessGroupGloo = lambda *_: time.sleep(60)
    torchdec.connect(timeout=3, on_failure="continue", min_nodes=2)


@pytest.mark.processes
def test_a_firewalls_error_names_the_address_and_the_direction():
    for failure in ranks.outcomes(2, behind_a_firewall, timeout=20):
        assert failure.message.startswith(
            "rank 1 at 127.0.0.1 cannot connect to rank 0 at 127.0.0.1"
        )
