"""Kill, freeze and cut off ranks, several at once and at the worst moments, and bring them back.

sudo python benchmarks/faults.py
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import report
import torch
from hosts import Sites, hosts
from images import FASHION_MNIST, fashion_mnist
from storm import JOBS, MOMENTS, RANKS, SITE_JOBS, Storm
from supervisor import FORK
from tqdm import tqdm

MEGABITS = 1000


def run(job: str, seeds: range, folder: Path) -> tuple[list[str], Counter]:
    torch.set_num_threads(1)
    with hosts(RANKS, MEGABITS) as cluster:
        cluster = Sites.on(cluster, listening=SITE_JOBS[job][2]) if job in SITE_JOBS else cluster
        storm = Storm(cluster, job, fashion_mnist(folder, pooled=True))
        storm.run(tqdm(seeds, job, position=seeds.start, leave=False))
    return [f"{job}: {flaw}" for flaw in storm.flaws], storm.counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="the IDX files' folder")
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--at-once", type=int, default=len(JOBS), help="jobs that run side by side")
    parser.add_argument("--sites", action="store_true", help="strike sites that meet at a hub")
    args = parser.parse_args()
    jobs = SITE_JOBS if args.sites else JOBS
    seeds = [range(first, args.trials, len(jobs)) for first in range(len(jobs))]
    with ProcessPoolExecutor(args.at_once, FORK) as pool:
        results = list(pool.map(run, jobs, seeds, [args.data] * len(jobs)))

    counts = sum((counts for _, counts in results), Counter())
    rows = [[kind, *(counts[kind, at] for at in MOMENTS)] for kind in ("kill", "freeze", "cut")]
    report.table(["fault", *MOMENTS], rows)
    found = {flaw: False for flaws, _ in results for flaw in flaws}
    means = counts["means", "checked"]
    passed = (
        f"no hang, torn message or lost checkpoint in {args.trials} trials; {means} right means"
    )
    report.verdict(found or {passed: True})


if __name__ == "__main__":
    main()
