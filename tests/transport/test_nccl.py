"""The NCCL path, on a stand-in that enforces NCCL's rules, and on GPUs where there are some."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import ranks
import torch
import torch.distributed as dist
from mixing_cases import assert_matches_simulator, cases_on_a_rank, two_optimizers
from problems import small_net

import torchdec
from torchdec.transport import rendezvous


class StrictNccl:
    """Stands in for `batch_isend_irecv`, with gloo underneath.

    As on a CUDA stream, a rank's batches run one after another, and a send ends only once its
    receive is running. So ranks that post in different orders deadlock, and time out.
    """

    def __init__(self):
        self.stream = ThreadPoolExecutor(1)
        self.used_by_all = False
        self.batches = 0
        self._all_gather = dist.all_gather

    def all_gather(self, *args, **kwargs):
        self.used_by_all = True
        return self._all_gather(*args, **kwargs)

    def batch_isend_irecv(self, batch):
        assert self.used_by_all, "the first use of a group needs all ranks"
        assert batch, "an empty batch"
        for op in batch:
            assert op.tag == 0, "NCCL has no tags"
            assert op.tensor.dtype == torch.uint8, "NCCL lacks some dtypes"
            assert op.tensor.is_contiguous()
            assert op.peer != dist.get_rank()
        self.batches += 1
        snapshots = [op.tensor.clone() for op in batch]
        return [Coalesced(self.stream.submit(self._run, batch, snapshots))]

    def _run(self, batch, snapshots):
        sizes = [torch.tensor([op.tensor.numel()]) for op in batch]
        self._transfer(batch, sizes)
        for op, size, snapshot in zip(batch, sizes, snapshots, strict=True):
            assert size == op.tensor.numel(), "a send and its receive differ in length"
            assert torch.equal(op.tensor, snapshot), "a buffer changed while in flight"
        self._transfer(batch, [op.tensor for op in batch])

    def _transfer(self, batch, tensors):
        works = [op.op(t, op.peer, op.group) for op, t in zip(batch, tensors, strict=True)]
        for work in works:
            work.wait(timedelta(seconds=5))


class Coalesced:
    def __init__(self, future):
        self.future = future

    def wait(self, timeout):
        future, self.future = self.future, None
        assert future, "a Work was waited on twice"
        future.result(timeout.total_seconds())


def pretend_nccl():
    """Make `connect` take the NCCL path, with tensors that stay on the CPU."""
    nccl = StrictNccl()
    dist.init_process_group("gloo")
    dist.batch_isend_irecv, dist.all_gather = nccl.batch_isend_irecv, nccl.all_gather
    rendezvous._choose_backend = lambda *_: "nccl"
    return nccl


def cases_on_nccl(rank, size):
    nccl = pretend_nccl()
    results = cases_on_a_rank(rank, size)
    two_optimizers(torchdec.connect, shared=True)
    assert nccl.batches > 500
    return results


@pytest.mark.processes
@pytest.mark.parametrize("size", [2, 5])
def test_the_nccl_path_obeys_the_rules(size, monkeypatch):
    assert_matches_simulator(ranks.run(size, cases_on_nccl, size), monkeypatch)


def sends_then_receives(rank):
    nccl = pretend_nccl()
    torchdec.connect("ring")
    data = torch.zeros(1, dtype=torch.uint8)
    send, _ = (
        nccl.batch_isend_irecv([dist.P2POp(op, data, 1 - rank)]) for op in (dist.isend, dist.irecv)
    )
    send[0].wait(timedelta(seconds=20))


@pytest.mark.processes
def test_the_stand_in_deadlocks_on_a_split_batch_as_nccl_does():
    for failure in ranks.outcomes(2, sends_then_receives):
        assert failure.kind is RuntimeError


@pytest.fixture
def gpus(monkeypatch):
    """Four GPUs that exist only as far as `connect` can tell. Returns its calls, in order."""
    calls = []

    def init(backend, timeout):
        calls.append(backend)
        raise InterruptedError

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", calls.append)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: True)
    monkeypatch.setattr(dist, "init_process_group", init)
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
    assert rendezvous._choose_backend(None, torch.device(device), config) == expected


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
