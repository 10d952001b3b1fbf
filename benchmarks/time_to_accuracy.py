"""Wall-clock time to a test accuracy on Fashion-MNIST, on four ranks at 200 Mbit/s.

sudo python benchmarks/time_to_accuracy.py
"""

import argparse
import math
import sys
import time
from functools import partial
from pathlib import Path

import report
import torch
import torch.distributed as dist
from contenders import CONTENDERS, LOCAL_PEERS, TRAFFIC, WIDTHS, best_settings, mlp, ours
from hosts import hand_back, hosts, mean_through_files, shared_folder
from images import FASHION_MNIST, Images, fashion_mnist
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm import tqdm

from torchdec import Int8, Outer, TreeAverage

RANKS, BATCH, MEGABITS = 4, 256, 200
# The model is copied every EVERY steps. After BLOCK steps the clock stops to test the copies.
EVERY, BLOCK, MAX_STEPS = 8, 48, 960
RACERS = [
    "DDP | 1 MB buckets",
    "DDP, fp16 | 1 MB buckets",
    "PowerSGD | rank 4",
    "Decent-DP | 1 MB buckets",
    *LOCAL_PEERS,
    "torchdec",
    "torchdec, Int8, 4 local steps",
    "torchdec, outer step",
    *TRAFFIC,
]
# DiLoCo's best setting, made of torchdec's parts.
OUTER = {
    "consensus": TreeAverage(),
    "compressor": Int8(),
    "local_steps": 16,
    "outer": Outer(1, 0.6),
}
ALL = CONTENDERS | LOCAL_PEERS | TRAFFIC | {"torchdec, outer step": partial(ours, **OUTER)}


def test_accuracies(copies: list[Tensor], data: Images) -> list[float]:
    """Of the mean of the ranks' copies."""
    rank, means = dist.get_rank(), mean_through_files(torch.stack(copies))
    share = data._replace(test_x=data.test_x[rank::RANKS], test_y=data.test_y[rank::RANKS])
    model, accuracies = mlp(*WIDTHS).requires_grad_(False), []
    for mean in means:
        vector_to_parameters(mean, model.parameters())
        accuracies.append(share.accuracy(model(share.test_x)) / RANKS)
    dist.all_reduce(total := torch.tensor(accuracies))
    return total.tolist()


def race(name: str, data: Images, args: argparse.Namespace) -> tuple[float, float]:
    """The steps and seconds after which the averaged model first has the accuracy."""
    torch.manual_seed(args.seed)
    shard = data.shards(RANKS, by_label=False)[dist.get_rank()]
    model = mlp(*WIDTHS)
    step = ALL[name](model)
    generator = torch.Generator().manual_seed(RANKS * args.seed + dist.get_rank())
    elapsed = 0.0
    for first in range(0, MAX_STEPS, BLOCK):
        copies, clock = [], []
        dist.barrier()
        start = time.perf_counter() - elapsed
        for count in range(1, BLOCK + 1):
            batch = shard[torch.randint(len(shard), (BATCH,), generator=generator)]
            step(data.x[batch], data.y[batch])
            if count % EVERY == 0:
                copies.append(parameters_to_vector(model.parameters()).detach())
                clock.append(time.perf_counter() - start)
        dist.all_reduce(slowest := torch.tensor(clock), dist.ReduceOp.MAX)
        elapsed = slowest[-1].item()
        for i, accuracy in enumerate(test_accuracies(copies, data)):
            if accuracy >= args.accuracy:
                return first + (i + 1) * EVERY, slowest[i].item()
    return math.inf, math.inf


def measure(args: argparse.Namespace) -> dict[str, tuple[float, float]]:
    dist.init_process_group("gloo")
    data = fashion_mnist(args.data, pooled=False)
    weights = parameters_to_vector(mlp(*WIDTHS).parameters()).detach()
    dist.barrier()
    start = time.perf_counter()
    dist.all_reduce(weights)
    averaging = time.perf_counter() - start
    results = {}
    for name in tqdm(args.only, disable=dist.get_rank() > 0, leave=False):
        steps, seconds = race(name, data, args)
        # Nodes that hold different models must still average them once.
        alike = name.startswith(("DDP", "PowerSGD"))
        alike |= name in LOCAL_PEERS and steps % LOCAL_PEERS[name].keywords["every"] == 0
        results[name] = steps, seconds + (0 if alike else averaging)
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="the IDX files' folder")
    parser.add_argument("--accuracy", type=float, default=85.0, help="in percent")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", nargs="+", choices=ALL, default=RACERS, metavar="NAME")
    parser.add_argument("--plot", type=Path, default=Path("runs/time-to-accuracy.png"))
    args = parser.parse_args()
    if shared_folder():
        hand_back(measure(args))
        return
    with hosts(RANKS, MEGABITS) as cluster:
        results = cluster.run(sys.argv)
    rows = [[n, steps, f"{s:.1f}"] for n, (steps, s) in results.items()]
    report.table(["setting", "steps", "seconds"], rows)

    costs = {name: seconds for name, (_, seconds) in results.items()}
    seconds = {name: costs[best] for name, best in best_settings(costs).items()}
    figure, (axis,) = report.subplots(1, 7.5, 3.4)
    report.bars(axis, {name: s for name, s in seconds.items() if s < math.inf})
    axis.set(title="Fashion-MNIST, 4 ranks, 200 Mbit/s")
    axis.set(xlabel=f"seconds to {args.accuracy:g}% test accuracy")
    report.save(figure, args.plot)
    report.verdict(report.leads(seconds, over_ddp=3))


if __name__ == "__main__":
    main()
