"""With offload=True the iterates are the same, and the device holds little but the optimizer's."""

import gc
from functools import partial

import gpu
import pytest
import ranks
import torch
from nccl import pretend_nccl

import torchdec
from torchdec import Decentralized, Int8, Outer, TreeAverage
from torchdec.core import workspace_of
from torchdec.exchange import uploads

ADAMW, SGD = partial(torch.optim.AdamW, foreach=False), partial(torch.optim.SGD, momentum=0.9)
CASES = {
    "traffic": (ADAMW, {"traffic": 1 / 60}),
    "traffic with SGD": (SGD, {"traffic": 1 / 30}),
    "gossip": (ADAMW, {}),
    "tracking": (ADAMW, {"compressor": Int8(), "tracking": True}),
    "DiLoCo": (ADAMW, {"consensus": TreeAverage(), "local_steps": 2, "outer": Outer()}),
}
TENSORS, SHAPE = 12, (64, 128)


def job(rank, network, make, options, folder):
    """Steps, a mean, a save and a restore. Returns the weights, and peaks in model sizes.

    Those are of the whole job, and of the save and the restore beyond that of the steps.
    """
    torchdec.network.member._kept.clear()
    gc.collect()
    gpu.memory["peak"] = before = gpu.memory["held"]
    model = torch.nn.ParameterList(torch.ones(SHAPE, device=gpu.GPU) for _ in range(TENSORS))
    optimizer, generator = make(model.parameters()), torch.Generator().manual_seed(rank)

    def train(steps):
        for _ in range(steps):
            for param in model:
                param.grad = torch.randn(SHAPE, generator=generator).to(param)
            optimizer.step()

    if options is not None:
        optimizer = Decentralized(optimizer, network=network, **options)

    def peak():
        return (gpu.memory["peak"] - before) / sum(param.nbytes for param in model)

    train(5)
    in_steps = peak()
    if options is not None:
        checkpoints = torchdec.Checkpoints(folder, optimizer, model=model)
        checkpoints.save()
        checkpoints.restore()
        train(2)
    more = peak() - in_steps
    if options is not None and options.get("offload"):
        space = workspace_of(optimizer)
        held = [*space.memory.values(), *space.reducer.memory.values(), *space.reducer.references]
        assert {gpu.is_pinned(x) for x in held if torch.is_tensor(x) and x.dim() == 2} == {True}
    if options is not None:
        with optimizer.averaged():
            pass
    return torch.cat([param.detach().cpu() for param in model]), peak(), more


def four_ways(rank, name, folder):
    torchdec.exchange.bucket.BUCKET_SIZE = torchdec.exchange.bucket.GPU_BUCKET_SIZE = 8192
    gpu.memory["held"] = 0
    make, options = CASES[name]
    with pretend_nccl():
        nccl, gloo = (torchdec.connect(device=gpu.GPU, backend=b) for b in ("nccl", "gloo"))
        # NCCL has its messages on the device.
        offloaded = options | {"offload": True}
        ways = (None, None), (nccl, options), (nccl, offloaded), (gloo, offloaded)
        return [job(rank, on, make, way, folder / str(i)) for i, (on, way) in enumerate(ways)]


@pytest.mark.processes
@pytest.mark.parametrize("name", CASES)
def test_offloading_keeps_the_iterates_and_frees_the_device(name, tmp_path):
    for results in ranks.run(2, four_ways, name, tmp_path):
        (_, expected, on_nccl, on_gloo), (plain, usual, _, peak), more = zip(*results, strict=True)
        assert torch.equal(on_nccl, expected)
        assert torch.equal(on_gloo, expected)
        assert peak <= plain + 0.5 < usual
        if name == "gossip":  # When a mean's messages are freed depends on the threads' timing.
            assert max(more) <= 0.5


def test_uploads_run_one_ahead_of_the_work_and_make_the_host_wait_only_at_the_end():
    parts = torch.arange(24.0).view(6, 4).split(1)
    with gpu.pretend_gpu():
        total, work = torch.zeros(1, 4, device=gpu.GPU), gpu.streams[-1]
        gpu.counts.clear()
        for index, near in enumerate(uploads(parts, gpu.GPU)):
            assert gpu.counts["operations"] == min(index + 2, len(parts)) + index
            total.add_(near)
        assert not gpu.counts["stalls"]
        (copies,) = set(work.seen) - {work} & set(gpu.host.seen)
        assert gpu.host.seen[copies] == copies.seen[copies]
        assert total.tolist() == sum(parts).tolist()
