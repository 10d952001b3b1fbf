"""FSDP2 within two hosts of two ranks, against two ranks that each hold a whole model."""

import shutil

import pytest
import ranks
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn

import torchdec

pytestmark = pytest.mark.processes


def adamw(model, /, **options):
    return torchdec.Decentralized(torch.optim.AdamW(model.parameters(), 0.01), **options)


# Each entry is treated by itself, so sharding changes nothing.
ENTRYWISE = {
    "AdamW": lambda model, **options: adamw(model, **options),
    "STM": lambda model, **options: torchdec.DecentralizedSTM(model, lr=0.05, **options),
    "bf16 messages": lambda model, **options: adamw(
        model, model=model, compressor=torchdec.Cast(torch.bfloat16), **options
    ),
    "tracking and clipping": lambda model, **options: adamw(
        model, model=model, tracking=True, max_grad_norm=0.1, **options
    ),
}
BLOCKWISE = {
    "Int8": lambda model, **options: adamw(
        model, model=model, compressor=torchdec.Int8(), **options
    ),
    "traffic": lambda model, **options: adamw(model, model=model, traffic=1 / 2, **options),
}


class Job:
    def __init__(self, mesh, network, make, sharded=True, seed=0):
        from torch.distributed.fsdp import fully_shard

        torch.manual_seed(seed)
        # The last layer has one row, so its second shard is empty.
        self.model = nn.Sequential(nn.Linear(6, 33), nn.Tanh(), nn.Linear(33, 1))
        if sharded:
            fully_shard(self.model[0], mesh=mesh["shard"])
            fully_shard(self.model, mesh=mesh["shard"], reshard_after_forward=False)
        self.optimizer, self.sharded = make(self.model, network=network), sharded
        self.host, self.shard = mesh.get_coordinate()
        # In torch 2.7, gloo adds up FSDP's gradients where it is asked for their mean.
        self.factor = torch.ones(1)
        if sharded:
            group = mesh["shard"].get_group()
            dist.reduce_scatter_tensor(self.factor, torch.ones(2), dist.ReduceOp.AVG, group)

    def train(self, until):
        for step in range(self.optimizer.steps, until):
            rows = torch.randn(8, 7, generator=torch.Generator().manual_seed(2 * step + self.host))
            rows = rows.chunk(2)[self.shard] if self.sharded else rows
            self.optimizer.zero_grad()
            (self.model(rows[:, :6]) - rows[:, 6:]).square().mean().div(self.factor).backward()
            self.optimizer.step()
        return self

    @torch.no_grad()
    def outputs(self):
        """Of this host's model, of the mean, and of its own again."""
        x = torch.eye(6)
        before = self.model(x)
        with self.optimizer.averaged():
            mean = self.model(x)
        return torch.stack([before, mean, self.model(x)])


def two_hosts():
    dist.init_process_group("gloo")
    mesh = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("host", "shard"))
    return mesh, torchdec.connect(group=mesh["host"], timeout=30)


def compare_and_resume(rank, folder):
    mesh, network = two_hosts()
    for name, make in (ENTRYWISE | BLOCKWISE).items():
        job = Job(mesh, network, make).train(3)
        torchdec.Checkpoints(folder / name, job.optimizer, model=job.model).save()
        dcp.save({"optimizer": job.optimizer}, checkpoint_id=folder / f"{name} by dcp")
        job.outputs()
        outputs = job.train(6).outputs()
        whole = Job(mesh, network, make, sharded=False).train(6).outputs()
        assert (whole[0] - whole[1]).abs().max() > 1e-3 or name in (
            "traffic",
            "tracking and clipping",
        )
        torch.testing.assert_close(outputs, whole, rtol=0, atol=1e-5 if name in ENTRYWISE else 2e-3)

        resumed = Job(mesh, network, make, seed=1)
        assert (
            torchdec.Checkpoints(folder / name, resumed.optimizer, model=resumed.model).restore()
            == 3
        )
        assert torch.equal(resumed.train(6).outputs(), outputs), name
        resumed = Job(mesh, network, make, seed=1)
        dcp.load({"optimizer": resumed.optimizer}, checkpoint_id=folder / f"{name} by dcp")
        assert torch.equal(resumed.train(6).outputs(), outputs), name
    restore_what_all_shards_have(mesh, network, folder / "damaged")
    refusals(mesh, network, folder / "STM")


def restore_what_all_shards_have(mesh, network, folder):
    job = Job(mesh, network, ENTRYWISE["STM"])
    checkpoints = torchdec.Checkpoints(folder, job.optimizer)
    for steps in (1, 2):
        job.train(steps)
        checkpoints.save()
    mean = job.train(2).outputs()[1]
    dist.barrier()
    if dist.get_rank() == 0:
        shutil.copytree(folder, folder.with_name("copy"))
        (folder / "shard1-of-2/step2-rank1-of-2.pt").unlink()
    dist.barrier()
    assert (
        torchdec.Checkpoints(folder, Job(mesh, network, ENTRYWISE["STM"]).optimizer).restore() == 1
    )

    groups = [dist.new_group([rank]) for rank in range(4)]
    one_host = Job(mesh, torchdec.connect(group=groups[dist.get_rank()]), ENTRYWISE["STM"], seed=1)
    assert torchdec.Checkpoints(folder.with_name("copy"), one_host.optimizer).restore() == 2
    torch.testing.assert_close(one_host.outputs()[0], mean)


def refusals(mesh, network, folder):
    for group in (None, mesh["shard"]):
        with pytest.raises(ValueError, match="would mix different shards"):
            Job(mesh, torchdec.connect(group=group), ENTRYWISE["STM"])
    with pytest.raises(ValueError, match="one dimension of the mesh"):
        torchdec.connect(group=mesh)
    with pytest.raises(ValueError, match="would see one shard"):
        Job(mesh, network, lambda model, **options: adamw(model, prox=torchdec.Ball(1), **options))
    with pytest.raises(ValueError, match="shards of 16 bits"):
        Job(mesh, network, lambda model, **options: adamw(model.bfloat16(), **options))
    whole = Job(mesh, network, ENTRYWISE["STM"], sharded=False)
    with pytest.raises(ValueError, match="in 2 shards, but this one is in 1"):
        torchdec.Checkpoints(folder, whole.optimizer).restore()


def test_a_sharded_job_equals_the_whole_one_and_resumes(tmp_path):
    ranks.run(4, compare_and_resume, tmp_path, timeout=150)
