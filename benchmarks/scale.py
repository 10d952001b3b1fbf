"""How time, memory, traffic and accuracy grow with the model and with the number of nodes.

python benchmarks/scale.py
"""

import argparse
import gc
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import report
import torch
import torch.distributed as dist
from contenders import CONTENDERS, MODES, WIDTHS, mlp, ours
from hosts import hand_back, hosts, shared_folder
from images import FASHION_MNIST
from simulated import BATCH, Learner, Trial, run_all
from tqdm import tqdm

import torchdec

RANKS = 4
# Ten times the parameters of WIDTHS.
LARGE = (784, 3935, 3935, 10)


def interleaved(work: dict[object, Callable[[], object]], turns: int, repeats: int) -> list[float]:
    """The median ms that each piece of work takes, when they take turns."""
    times: dict[object, list[float]] = {name: [] for name in work}
    for _ in range(turns):
        for name, call in work.items():
            call()
            start = time.perf_counter()
            for _ in range(repeats):
                call()
            times[name].append(1000 * (time.perf_counter() - start) / repeats)
    return [statistics.median(turns) for turns in times.values()]


def tensor_bytes() -> int:
    """The size of all storage that this process's tensors hold."""
    torchdec.network.member._kept.clear()  # A dropped optimizer is otherwise kept for the exit.
    gc.collect()
    storages = [t.untyped_storage() for t in gc.get_objects() if issubclass(type(t), torch.Tensor)]
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def on_a_rank() -> dict[str, object]:
    dist.init_process_group("gloo")
    batch = torch.randn(256, WIDTHS[0]), torch.randint(10, (256,))
    memory = {}
    makers = {name: CONTENDERS[name] for name in ("no exchange", *MODES)}
    makers["torchdec, traffic=1/100"] = partial(ours, traffic=1 / 100)
    for name, make in tqdm(makers.items(), disable=dist.get_rank() > 0, leave=False):
        before = tensor_bytes()
        model = mlp(*WIDTHS)
        step = make(model)
        for _ in range(8):
            step(*batch)
        model.zero_grad()
        memory[name] = (tensor_bytes() - before) / sum(p.nbytes for p in model.parameters())
        del model, step
    steps = {w: partial(CONTENDERS["torchdec"](mlp(*w)), *batch) for w in (WIDTHS, LARGE)}
    return {"memory": memory, "ms": interleaved(steps, turns=7, repeats=5)}


def model_size(args: argparse.Namespace) -> dict[str, bool]:
    with hosts(RANKS, None) as cluster:
        result = cluster.run(sys.argv)
    sgd = result["memory"].pop("no exchange")
    extra = {name: sizes - sgd for name, sizes in result["memory"].items()}
    report.table(["mode", "model sizes over SGD"], [[n, f"{s:.1f}"] for n, s in extra.items()])

    pps = torchdec.PPS(fraction=0.05)
    sizes = [sum(p.numel() for p in mlp(*widths).parameters()) for widths in (WIDTHS, LARGE)]
    encoding = interleaved({n: partial(pps.encode, torch.randn(1, n)) for n in sizes}, 5, 2)
    times = {"a step": result["ms"], "PPS's encoding": encoding}
    rows = [[name, f"{a:.0f}", f"{b:.0f}", f"{b / a:.1f}"] for name, (a, b) in times.items()]
    report.table(["ms", *(f"{n:,} parameters" for n in sizes), "ratio"], rows)
    targets = {f"{n} grows {b / a:.1f} times, for 11": b / a <= 11 for n, (a, b) in times.items()}
    limits = {"torchdec": 4, "torchdec, traffic=1/100": 5}
    return targets | {
        f"{n}: {extra[n]:.1f} model sizes, for {m}": extra[n] <= m for n, m in limits.items()
    }


def simulator(args: argparse.Namespace) -> dict[str, bool]:
    def step(options: dict[str, object] | None, nodes: int) -> Callable[[], None]:
        batch = torch.randn(nodes, BATCH, 196), torch.randint(10, (nodes, BATCH))
        return partial(Learner(Trial(options, nodes=nodes), 196).step, *batch)

    joined, simulated = interleaved({"joined": step(None, 16), "nodes": step({}, 16)}, 15, 20)
    sizes = (250, 500, 1000)
    rings = interleaved({m: step({"network": "ring"}, m) for m in sizes}, 3, 2)
    rows = [["one model, 16 batches joined", f"{joined:.1f}"], ["16 nodes", f"{simulated:.1f}"]]
    rows += [[f"a ring of {m:,}", f"{ms:.0f}"] for m, ms in zip(sizes, rings, strict=True)]
    options = {"network": "ring", "traffic": 1 / 100}
    few, many = interleaved({m: step(options, m) for m in (100, 1000)}, 1, 8)
    rows += [["a ring of 100 with traffic=", f"{few:.0f}"], ["the same of 1,000", f"{many:.0f}"]]
    report.table(["simulated step", "ms"], rows)
    ratio = simulated / joined
    return {
        f"16 nodes take {ratio:.2f} times one model, for 2.5": ratio <= 2.5,
        f"with traffic=, 1,000 nodes take {many / few:.1f} times 100, for 15": many <= 15 * few,
    }


def node_count(args: argparse.Namespace) -> dict[str, bool]:
    traffic = {}
    for nodes in (4, 16, 64, 256, 1024):
        network = torchdec.simulate("one-peer", nodes)
        optimizer = torchdec.DecentralizedSTM(network.replicate(mlp(64, 10)), 0.1, network=network)
        for _ in range(10):
            optimizer.step()
        traffic[nodes] = network.stats.bytes_sent / nodes / 10
    report.table(["nodes", *traffic], [["bytes a node and step", *map(round, traffic.values())]])

    counts = (128, 64, 16, 4)
    columns = {
        "all-reduce": Trial(None),
        "shuffled": Trial({}),
        "sorted by label": Trial({}, by_label=True),
    }
    trials = {(m, name): t._replace(nodes=m) for m in counts for name, t in columns.items()}
    results = run_all(trials, args.data)
    rows = [[m, *(f"{results[m, name]:.1f}" for name in columns)] for m in sorted(counts)]
    report.table(["nodes", *columns], rows)
    return {"a node's bytes do not depend on the nodes": len(set(traffic.values())) == 1}


PARTS = {"model": model_size, "simulator": simulator, "nodes": node_count}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="the IDX files' folder")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    if shared_folder():
        hand_back(on_a_rank())
        return
    report.verdict({claim: met for part in args.only for claim, met in PARTS[part](args).items()})


if __name__ == "__main__":
    main()
