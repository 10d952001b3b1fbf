"""The NCCL path, on a stand-in that enforces NCCL's rules, and on GPUs where there are some."""

import os
import signal
import sys
import time
from datetime import timedelta

import gpu
import launch
import pytest
import ranks
import torch
import torch.distributed as dist
from mixing_cases import assert_matches_simulator, cases_on_a_rank, two_optimizers
from nccl import Nccl, pretend_nccl
from problems import small_net

import torchdec
from torchdec.transport import process_group
from torchdec.transport.lobby import Lobby, Start


def cases_on_nccl(rank, size):
    """The model stays on the CPU, where autograd works, and its messages pass through the GPU."""
    with pretend_nccl():
        os.environ["LOCAL_RANK"] = "0"
        results = cases_on_a_rank(rank, size)
        two_optimizers(torchdec.connect, shared=True)
    assert gpu.counts["batches"] > 500
    return results


@pytest.mark.processes
@pytest.mark.parametrize("size", [2, 5])
def test_the_nccl_path_obeys_the_rules(size, monkeypatch):
    assert_matches_simulator(ranks.run(size, cases_on_nccl, size), monkeypatch)


def in_sites(node, rank):
    with pretend_nccl():
        network = torchdec.connect(device=gpu.GPU, backend="nccl", on_failure="continue")
        site, results = network._comm.site, []
        site.average = lambda x: (
            None
        )  # The stand-in has no all-reduce, and the gradients are equal.
        for options in ({}, {"traffic": 1 / 3}):
            x = torch.zeros(600, device=gpu.GPU, requires_grad=True)
            optimizer = torchdec.DecentralizedSTM([x], 0.1, 0.0, network=network, **options)
            for _ in range(3):
                x.grad = torch.full_like(x, -5.0 * node)
                optimizer.step()
            own = x.detach().cpu()
            with optimizer.averaged():
                results += [own, x.detach().cpu()]
        return torch.stack(results), gpu.counts["batches"]


@pytest.mark.processes
def test_nccl_carries_a_sites_own_messages_also_where_sites_may_be_lost():
    results, batches = zip(*launch.run([2, 3], in_sites), strict=True)
    assert all(torch.equal(results[a], results[b]) for a, b in ((0, 1), (2, 3), (2, 4)))
    torch.testing.assert_close(results[1][1::2], torch.full((2, 600), 0.9))
    assert min(batches) > 6


def stepper(network, width=8):
    param = torch.zeros(width, device=gpu.GPU, requires_grad=True)
    param.grad = torch.ones_like(param)
    return torchdec.DecentralizedSTM([param], lr=0.1, network=network)


def never_connects(rank):
    if rank == 1:
        Nccl.eager_connect_single_device = lambda *_: time.sleep(60)
    with pretend_nccl():
        torchdec.connect(device=gpu.GPU, timeout=2)


@pytest.mark.processes
def test_nccl_connects_within_our_timeout():
    for failure in ranks.outcomes(2, never_connects, timeout=30):
        assert "NCCL_SOCKET_IFNAME" in failure.message


def loses_a_rank(rank, fault):
    with pretend_nccl():
        optimizer = stepper(torchdec.connect("path", device=gpu.GPU, timeout=2))
        try:
            for step in range(1000):
                if (rank, step) == (3, 5):
                    os.kill(os.getpid(), fault)
                optimizer.step()
        except RuntimeError as error:
            optimizer.network.close()
            return str(error), Nccl.instances[0].aborted


@pytest.mark.processes
@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_the_error_names_the_lost_rank_and_not_those_that_wait(fault):
    for error, aborted in ranks.run(4, loses_a_rank, fault, doomed=[3], timeout=40)[:3]:
        assert error.startswith("rank 3 ")
        assert aborted


def out_of_step(rank):
    with pretend_nccl():
        network = torchdec.connect(device=gpu.GPU, timeout=5)
        optimizers = [stepper(network, 8), stepper(network, 20)]
        try:
            for index in [1, 0, 0, 0, rank, rank, rank]:
                optimizers[index].step()
        except RuntimeError as error:
            return str(error), Nccl.instances[0].unequal


@pytest.mark.processes
def test_ranks_out_of_step_never_pair_unequal_lengths():
    for error, unequal in ranks.run(2, out_of_step):
        assert "of optimizer 0" in error
        assert "of optimizer 1" in error
        assert not unequal


def in_the_users_group(rank):
    os.environ["TORCH_DISTRIBUTED_DEBUG"] = "DETAIL"
    dist.set_debug_level_from_env()
    with pretend_nccl(timeout=timedelta(seconds=10)):
        store = dist.distributed_c10d._get_default_store()
        while isinstance(store, dist.PrefixStore):
            store = store.underlying_store
        store.set("exception_dump", "1")
        dist.barrier()
        dist.batch_isend_irecv = dist.isend = dist.irecv = None
        optimizer = stepper(torchdec.connect(device=gpu.GPU, timeout=100))
        stale = store.check(["exception_dump"])
        for _ in range(3):
            optimizer.step()
        dist.barrier()
        return stale, Nccl.instances[0].timeout


@pytest.mark.processes
def test_no_watchdog_or_debug_wrapper_of_the_users_group_or_an_earlier_attempt_applies():
    for stale, timeout in ranks.run(2, in_the_users_group):
        assert not stale
        assert timeout > timedelta(seconds=200)


def test_a_crashed_rank_aborts_its_nccl_group_and_waits_for_no_one(monkeypatch):
    calls, busy = [], type("Stream", (), {"query": lambda self: False})()
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "destroy_process_group", lambda: calls.append("destroy"))
    monkeypatch.setattr(
        dist.distributed_c10d, "_abort_process_group", lambda: calls.append("abort")
    )
    monkeypatch.setattr(torch.cuda, "current_stream", lambda device: busy)
    monkeypatch.setattr(sys, "last_value", RuntimeError(), raising=False)
    process_group._end_default_group(gpu.GPU, timeout=1000)
    assert calls == ["abort"]


@pytest.fixture
def gpus(monkeypatch):
    """Four GPUs that exist only as far as `connect` can tell. Returns its calls, in order."""
    calls = []

    def init(backend, **_):
        calls.append(backend)
        raise InterruptedError

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(dist, "init_process_group", init)
    monkeypatch.setattr(Lobby, "enter", lambda self: Start("job", list(range(8))))
    monkeypatch.setattr(Lobby, "_reset", lambda self: setattr(self, "store", dist.HashStore()))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("MASTER_PORT", "0")
    for name, value in {"RANK": 6, "WORLD_SIZE": 8, "LOCAL_RANK": 2, "LOCAL_WORLD_SIZE": 4}.items():
        monkeypatch.setenv(name, str(value))
    return calls


@pytest.mark.parametrize(
    ("options", "local_ranks", "expected"),
    [
        ({}, 4, [torch.device("cuda:2"), "cpu:gloo,cuda:nccl"]),
        ({"device": "cuda"}, 4, [torch.device("cuda:2"), "cpu:gloo,cuda:nccl"]),
        ({"device": "cuda:3", "backend": "gloo"}, 4, [torch.device("cuda:3"), "gloo"]),
        ({"device": "cpu"}, 4, ["gloo"]),
        ({}, 8, ["gloo"]),
    ],
)
def test_the_device_is_set_before_the_group_is_made(
    gpus, options, local_ranks, expected, monkeypatch
):
    monkeypatch.setenv("LOCAL_WORLD_SIZE", str(local_ranks))
    with pytest.raises(InterruptedError):
        torchdec.connect(**options)
    assert gpus == expected


@pytest.mark.parametrize(
    ("config", "device", "expected"),
    [
        ("cuda:nccl", "cuda:1", "nccl"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "nccl"),
        ("cpu:gloo,cuda:nccl", "cpu", "gloo"),
        ("cpu:gloo,cuda:gloo", "cuda:1", "gloo"),
    ],
)
def test_cuda_parameters_pick_nccl_if_the_group_has_it(config, device, expected):
    assert process_group.choose_backend(None, torch.device(device), config) == expected


def on_a_gpu(rank, backend):
    network = torchdec.connect("ring", backend=backend, device="cuda")
    model = small_net(seed=rank).to(network.device)
    optimizer = torchdec.DecentralizedSTM(model, lr=0.05, network=network)
    losses = []
    for _ in range(50):
        x = torch.randn(16, 5, dtype=torch.float64, device=network.device)
        optimizer.zero_grad()
        loss = (model(x) - x[:, :3]).square().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    with optimizer.averaged():
        return losses, model[0].weight.detach().cpu()


@pytest.mark.processes
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("backend", ["nccl", "gloo"])
def test_training_on_gpus(backend):
    (losses, first), (_, second) = ranks.run(2, on_a_gpu, backend)
    assert losses[-1] < losses[0] / 4
    assert torch.equal(first, second)
