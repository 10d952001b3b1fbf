"""Kill a rank, freeze one or cut a link at a random moment, and see what the others make of it.

sudo python benchmarks/lost_peers.py
"""

import argparse
import json
import logging
import multiprocessing
import os
import random
import signal
import statistics
import sys
import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import report
import torch
import torch._dynamo  # imported once here, and not in every trial's fork
from contenders import SETTINGS, mlp
from hosts import cut_off, hand_back, hosts, shared_folder, unsent_bytes
from images import FASHION_MNIST, Images, fashion_mnist
from tqdm import tqdm

import torchdec

RANKS, MEGABITS, STEPS, TIMEOUT = 4, 400, 100, 2.0
# A trial that takes longer than this has hung.
DEADLINE = 60.0
FAULTS = ("kill", "freeze", "cut")


class Trial(NamedTuple):
    """The fault strikes `victim`, or its link to `peer`, `delay` seconds after `step` begins."""

    seed: int
    fault: str
    on_failure: str
    topology: str
    victim: int
    peer: int
    step: int
    delay: float

    @classmethod
    def draw(cls, seed: int) -> "Trial":
        """Trial 0 has no fault, and every fifth one raises."""
        draw = random.Random(seed)
        topology = draw.choice(["ring", "one-peer", "path", "star"])
        victim, peer = draw.choice(list(graph(topology).to_directed().edges))
        fault, mode = FAULTS[seed % 3] if seed else "none", "continue" if seed % 5 < 4 else "raise"
        step, delay = draw.randrange(STEPS * 3 // 4), draw.uniform(0, 0.05)
        return cls(seed, fault, mode, topology, victim, peer, step, delay)

    def parts(self) -> list[list[int]]:
        """The groups of ranks that stay joined."""
        left = graph(self.topology)
        if self.fault == "cut":
            left.remove_edge(self.victim, self.peer)
        elif self.fault != "none":
            left.remove_node(self.victim)
        return [sorted(part) for part in nx.connected_components(left)]


def graph(name: str) -> nx.Graph:
    topology = torchdec.Topology(name, RANKS)
    weights = sum(topology.mixing_matrix(r) for r in range(topology.period))
    return nx.from_numpy_array(weights.fill_diagonal_(0).numpy())


def train(trial: Trial, data: Images, progress: Any, result: Path) -> None:
    """One rank of one trial."""
    logging.disable()
    warnings.simplefilter("ignore")
    os.environ["MASTER_PORT"] = str(20000 + trial.seed)
    torch.distributed.init_process_group("gloo")
    network = torchdec.connect(trial.topology, timeout=TIMEOUT, on_failure=trial.on_failure)
    torch.manual_seed(0)
    shard, model = data.shards(RANKS, by_label=False)[network.nodes[0]], mlp(196, 512, 256, 10)
    torch.manual_seed(RANKS * trial.seed + network.nodes[0])
    # The two ends of every message move by the same fresh number, so a torn one would show.
    first, last = (torch.zeros(64, requires_grad=True) for _ in range(2))
    compressor = torchdec.Cast(torch.bfloat16) if trial.seed % 2 else None
    params = [first, *model.parameters(), last]
    optimizer = torchdec.DecentralizedSTM(
        params, **SETTINGS, network=network, compressor=compressor
    )
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    record: dict[str, Any] = {"torn": 0.0, "means": []}

    def checksum() -> float:
        return sum(p.detach().double().sum().item() for p in params)

    try:
        for step in range(STEPS):
            progress.value = step
            batch = shard[torch.randint(len(shard), (32,))]
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(data.x[batch]), data.y[batch]).backward()
            first.data.add_(mark := torch.randn(())), last.data.add_(mark)
            optimizer.step()
            scheduler.step()
            record["torn"] = max(record["torn"], (first - last).abs().max().item())
            if step % 10 == 9:
                own = checksum()
                with optimizer.averaged(), torch.no_grad():
                    record["means"].append([own, checksum(), network.reachable])
                    if step == STEPS - 1:
                        record["accuracy"] = data.accuracy(model(data.test_x))
    except RuntimeError as error:
        record |= {"error": str(error), "at": time.monotonic()}
    result.write_text(json.dumps(record))
    network.close()


def supervise(trial: Trial, data: Images, rank: int) -> list[dict[str, Any]]:
    """Run this host's rank in a fork, strike it if it is the victim, and return all records."""
    fork, result = multiprocessing.get_context("fork"), shared_folder() / f"record-{rank}"
    result.write_text("{}")
    progress = fork.RawValue("i", -1)
    child = fork.Process(target=train, args=(trial, data, progress, result))
    child.start()
    deadline, struck = time.monotonic() + DEADLINE, {}
    with ExitStack() as mend:
        if rank == trial.victim and trial.fault != "none":
            while progress.value < trial.step and time.monotonic() < deadline:
                time.sleep(0.005)
            time.sleep(trial.delay)
            struck = {"in transfer": unsent_bytes() > 10_000, "struck": time.monotonic()}
            if trial.fault == "cut":
                mend.enter_context(cut_off(trial.peer))
            else:
                os.kill(child.pid, signal.SIGKILL if trial.fault == "kill" else signal.SIGSTOP)
        if trial.fault == "cut" or not struck:
            child.join(deadline - time.monotonic())
        records = meet(
            trial, rank, json.loads(result.read_text()) | struck | {"exit": child.exitcode}
        )
        child.kill()
        child.join()
    return records


def meet(trial: Trial, rank: int, record: dict[str, Any]) -> list[dict[str, Any]]:
    """Swap records through files, which no fault touches."""
    paths = [shared_folder() / f"trial-{trial.seed}-{other}" for other in range(RANKS)]
    (draft := shared_folder() / f"draft-{rank}").write_text(json.dumps(record))
    draft.replace(paths[rank])
    while not all(path.exists() for path in paths):
        time.sleep(0.05)
    return [json.loads(path.read_text()) for path in paths]


def flaws(trial: Trial, records: list[dict[str, Any]]) -> list[str]:
    found = []
    for part in trial.parts():
        for rank in part:
            record = records[rank]
            if record["exit"] != 0:
                found.append(f"rank {rank} hung or crashed")
                continue
            if not record["torn"] < 0.1:
                found.append(f"rank {rank} used a torn message")
            if trial.on_failure == "raise":
                names = {trial.victim, trial.peer} if trial.fault == "cut" else {trial.victim}
                if not record.get("error", "").startswith(tuple(f"rank {n} " for n in names)):
                    found.append(f"rank {rank} did not name the fault: {record.get('error')}")
            elif "error" in record or record["means"][-1][2] != part:
                found.append(f"rank {rank} did not go on with {part}: {record.get('error')}")
            for i, (_, mean, members) in enumerate(record["means"]):
                known = [records[n].get("means", [])[i : i + 1] for n in members]
                if all(known) and not abs(mean - statistics.mean(k[0][0] for k in known)) < 1e-3:
                    found.append(f"rank {rank} saw a wrong mean after step {10 * i + 10}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="the IDX files' folder")
    parser.add_argument("--trials", type=int, default=30)
    args = parser.parse_args()
    trials = [Trial.draw(seed) for seed in range(args.trials + 1)]
    if shared_folder():
        data, rank = fashion_mnist(args.data, pooled=True), int(os.environ["RANK"])
        hand_back([supervise(trial, data, rank) for trial in tqdm(trials, disable=rank > 0)])
        return
    with hosts(RANKS, MEGABITS) as cluster:
        results = list(zip(trials, cluster.run(sys.argv), strict=True))

    rows = []
    for fault, mode in dict.fromkeys(sorted((t.fault, t.on_failure) for t in trials)):
        group = [(t, r) for t, r in results if (t.fault, t.on_failure) == (fault, mode)]
        accuracies = [r["accuracy"] for _, records in group for r in records if "accuracy" in r]
        delays = [r["at"] - rs[t.victim]["struck"] for t, rs in group for r in rs if "at" in r]
        midway = sum(records[t.victim].get("in transfer", False) for t, records in group)
        splits = sum(len(t.parts()) > 1 for t, _ in group)
        accuracy = f"{min(accuracies):.1f} to {max(accuracies):.1f}" if accuracies else ""
        delay = f"{max(delays):.1f}" if delays else ""
        rows.append([fault, mode, len(group), midway, splits, accuracy, delay])
    columns = ["trials", "in mid-transfer", "splits", "survivors' accuracy", "seconds to the error"]
    report.table(["fault", "on_failure", *columns], rows)
    found = {f"{trial}: {flaw}": False for trial, rs in results for flaw in flaws(trial, rs)}
    report.verdict(found or {f"no hang and no corruption in {args.trials} trials": True})


if __name__ == "__main__":
    main()
