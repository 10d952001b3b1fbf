"""A step on a GPU: what it reads and launches, and that no CPU tensor gets into it."""

import math
from functools import partial

import gpu
import pytest
import ranks
import torch
from nccl import pretend_nccl

import torchdec
from torchdec import PPS, Cast, Decentralized, DecentralizedSTM, Dithering, Int8, RandK, TopK
from torchdec.compression import measure_distortion
from torchdec.exchange import gossip

pytestmark = pytest.mark.processes

BLOCK = [(768,), (768,), (768, 2304), (2304,), (768, 768), (768,)]
BLOCK += [(768,), (768,), (768, 3072), (3072,), (3072, 768), (768,)]
GPT2 = [(50257, 768), (1024, 768), *12 * BLOCK, (768,), (768,)]
COMPRESSORS = [Int8(), Dithering(7), PPS(fraction=0.05), TopK(fraction=0.03), RandK(fraction=0.1)]
COMPRESSORS += [torchdec.LowBit(2)]
# Each has as many numbers, and tensors of both kinds that LowBit knows.
FEW, MANY = [(1, 5), (60, 5), (59, 5)], [(1, 5), (11, 5)] * 10
TREE = {"consensus": torchdec.TreeAverage()}
STREAMING = {"local_steps": 2, "fragments": 2, "outer": torchdec.Outer()}


def stm(params, **options):
    return DecentralizedSTM(params, lr=0.05, **options)


def adamw(params, **options):
    return Decentralized(torch.optim.AdamW(params, foreach=True), **options)


CASES = {
    "lossless": (stm, torch.float32),
    "no overlap": (partial(stm, overlap=False), torch.float32),
    "bf16 messages": (partial(stm, compressor=Cast(torch.bfloat16)), torch.float32),
    "bf16 parameters": (stm, torch.bfloat16),
    "traffic": (partial(adamw, traffic=1 / 4, compressor=torchdec.LowBit(2)), torch.float32),
    "streaming": (partial(stm, **TREE, compressor=TopK(fraction=0.1), **STREAMING), torch.bfloat16),
    "tracking": (partial(adamw, tracking=True), torch.float32),
    "AdamW": (adamw, torch.float32),
    "AdamW on bf16": (adamw, torch.bfloat16),
    **{type(c).__name__: (partial(stm, compressor=c), torch.float32) for c in COMPRESSORS},
}


def parameters(shapes, dtype, device):
    return [torch.ones(shape, dtype=dtype, device=device).requires_grad_() for shape in shapes]


def counts_under_fake_tensors(rank, name, shapes):
    def measure_on_the_cpu(compressor, width, like):
        measured = measure_distortion(compressor, min(width, 4096), torch.empty(1, 0))
        return measured._replace(message=compressor.encode(like.new_empty(1, width), None))

    gossip.measure_distortion = measure_on_the_cpu
    torchdec.core.workspace.all_equal = lambda x, comm: False
    torchdec.core.workspace.find_nan = lambda *_: None
    torchdec.core.start.digest = lambda tensors: ""
    torchdec.core.start.sample = lambda tensor: None
    torchdec.core.start.Start.check = lambda self: None
    torchdec.core.model_tensors.broadcast = lambda tensors, comm: None
    make, dtype = CASES[name]
    with pretend_nccl(fake=True), torchdec.connect(device=gpu.GPU) as network:
        params = parameters(shapes, dtype, gpu.GPU)
        optimizer = make(params, network=network)
        for param in params:
            param.grad = torch.empty_like(param)
        for _ in range(3):
            gpu.counts.clear()
            optimizer.step()
        return dict(gpu.counts)


@pytest.mark.parametrize(
    ("name", "operations"),
    [("lossless", 15), ("bf16 messages", 20), ("AdamW on bf16", 25), ("Int8", 60), ("PPS", 150)],
)
def test_a_step_of_gpt2_reads_one_flag_and_launches_by_the_bucket(name, operations):
    buckets = math.ceil(sum(map(math.prod, GPT2)) * 4 / ((50 if name == "PPS" else 25) << 20))
    for counts in ranks.run(2, counts_under_fake_tensors, name, GPT2):
        assert (counts["reads"], counts["stalls"], counts["batches"]) == (1, 0, buckets)
        assert counts["operations"] <= operations * buckets


def train(network, name, shapes, device):
    """Steps around a resume. Returns the mean, and the last step's counts."""
    make, dtype = CASES[name]
    params = parameters(shapes, dtype, device)
    optimizer = make(params, network=network)
    generator = torch.Generator().manual_seed(network.nodes[0])
    for step in range(7):
        if step == 3:
            saved = optimizer.state_dict()
            optimizer = make(params, network=network)
            optimizer.load_state_dict(gpu.map_tensors(torch.Tensor.cpu, saved))
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator).to(param)
        gpu.counts.clear()
        optimizer.step()
    counts = dict(gpu.counts)
    with optimizer.averaged():
        return torch.cat([param.detach().cpu().flatten() for param in params]), counts


def on_both_devices(rank, names):
    with pretend_nccl():
        on_gpu, on_cpu = torchdec.connect(device=gpu.GPU), torchdec.connect(device="cpu")
        return {
            name: (
                train(on_cpu, name, FEW, "cpu"),
                train(on_gpu, name, FEW, gpu.GPU),
                train(on_gpu, name, MANY, gpu.GPU),
            )
            for name in names
        }


@pytest.mark.parametrize("part", range(3))
def test_a_gpu_takes_the_cpus_steps_and_no_more_operations_for_more_tensors(part):
    for results in ranks.run(4, on_both_devices, list(CASES)[part::3]):
        for name, ((expected, _), (actual, counts), (_, in_pieces)) in results.items():
            torch.testing.assert_close(actual, expected, msg=name)
            # One flag, and the six sums that tell an outer step of the steps' length and of edits.
            reads = 1 + 6 * (name in ("traffic", "streaming"))
            assert (counts["reads"], counts["stalls"]) == (reads, 0), name
            assert in_pieces == counts, name


def steps_with_too_small_an_L(rank):
    with pretend_nccl():
        (x,), each = parameters([(30,)], torch.float32, gpu.GPU), []
        optimizer = DecentralizedSTM([x], L=1.0, network=torchdec.connect(device=gpu.GPU))
        with pytest.raises(RuntimeError, match="curvature of about 3 along them"):  # noqa: PT012
            for _ in range(60):
                x.grad = 3 * x.detach()
                gpu.counts.clear()
                optimizer.step()
                each.append((gpu.counts["reads"], gpu.counts["stalls"]))
        return each


def test_watching_for_divergence_stalls_nothing():
    for each in ranks.run(2, steps_with_too_small_an_L):
        assert len(each) > 8
        assert set(each[1:]) == {(3, 0)}


def poisoned(rank, name, ending, folder):
    with pretend_nccl():
        params = parameters([(300,)], torch.float32, gpu.GPU)
        optimizer = CASES[name][0](params, network=torchdec.connect(device=gpu.GPU, timeout=10))
        checkpoints = torchdec.Checkpoints(folder, optimizer=optimizer)
        try:
            for step in range(9 if ending == "step" else 3):
                params[0].grad = torch.full_like(
                    params[0], math.nan if (rank, step) == (1, 2) else 1
                )
                optimizer.step()
            if ending == "save":
                checkpoints.save()
            with optimizer.averaged():
                pass
        except RuntimeError as error:
            return str(error), optimizer.steps, bool(params[0].isfinite().all())


@pytest.mark.parametrize(
    ("name", "ending"),
    [("lossless", "step"), ("no overlap", "averaged"), ("Int8", "save"), ("TopK", "step")],
)
def test_nan_on_a_gpu_stays_on_its_rank_and_is_named_a_step_late(name, ending, tmp_path):
    results = ranks.run(2, poisoned, name, ending, tmp_path)
    assert all("rank 1 has NaN" in error for error, _, _ in results)
    assert results[1][1] == 3
    assert [finite for _, _, finite in results] == [True, False]
    assert len(list(tmp_path.rglob("*.pt"))) <= (ending == "save")


def on_unlike_devices(rank):
    torchdec.exchange.bucket.BUCKET_SIZE = 64
    with pretend_nccl():
        device = gpu.GPU if rank else "cpu"
        network = torchdec.connect(device=device, backend="gloo")
        return train(network, "Int8", [(120, 5)], device)[0]


def test_a_gpu_and_a_cpu_cut_the_same_buckets():
    assert torch.equal(*ranks.run(2, on_unlike_devices))


def test_the_pretend_gpu_refuses_mixed_devices_and_counts_reads():
    def check(kind):
        return ranks.outcomes(1, misuse, kind)[0]

    assert "one device" in check("mix").message
    assert check("read")["stalls"] == 1
    assert "_local_scalar_dense" in check("fake read").message


def misuse(rank, kind):
    with gpu.pretend_gpu(fake=kind == "fake read"):
        x = torch.ones(3, device=gpu.GPU)
        x + torch.ones(3) if kind == "mix" else x.sum().item()
    return dict(gpu.counts)


def without_float64(rank):
    """As Apple's MPS."""
    torchdec._devices._WITHOUT_FLOAT64.add("cuda")
    gpu.lacks.add(torch.float64)
    CASES["L"] = partial(DecentralizedSTM, L=1e3), torch.float32
    CASES["weight"] = partial(stm, weight=1 + rank), torch.float32
    with pretend_nccl():
        network = torchdec.connect(device=gpu.GPU)
        return torch.stack([train(network, name, FEW, gpu.GPU)[0].float() for name in CASES])


def test_a_device_without_float64_trains_and_averages():
    first, second = ranks.run(2, without_float64)
    assert torch.equal(first, second)
    assert 0 < (first - 1).abs().mean(dim=1).min() < 1
