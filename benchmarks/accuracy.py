"""Test accuracy of 16 simulated nodes beside all-reduce, on shuffled data and sorted by label.

python benchmarks/accuracy.py
"""

import argparse
import statistics
from pathlib import Path

import report
from contenders import MODES
from images import FASHION_MNIST
from simulated import Trial, run_all

PPS = MODES["torchdec, PPS 5%"]
# Each setting, and the most points behind all-reduce when shuffled and when sorted.
SETTINGS = {
    "all-reduce": (Trial(None), None, None),
    "defaults": (Trial({}), 0.7, 3.5),
    "no overlap": (Trial({"overlap": False}), None, 2.0),
    "bf16": (Trial(MODES["torchdec, bf16"]), 0.7, None),
    "Int8": (Trial(MODES["torchdec, Int8"]), None, None),
    "top-k 3%": (Trial(MODES["torchdec, top-k 3%"]), None, None),
    "PPS 5%, ring": (Trial(PPS | {"network": "ring"}), 1.6, None),
    "4 local steps": (Trial({"local_steps": 4}), None, None),
    "traffic=1/25": (Trial({"traffic": 1 / 25}), None, 1.2),
    "AdamW, all-reduce": (Trial(None, adamw=True), None, None),
    "AdamW": (Trial({}, adamw=True), None, None),
    "AdamW, tracking": (Trial({"tracking": True}, adamw=True), None, 2.5),
}


def peer_of(name: str) -> str:
    return "AdamW, all-reduce" if SETTINGS[name][0].adamw else "all-reduce"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=FASHION_MNIST, help="the IDX files' folder")
    parser.add_argument("--mnist", action="store_true", help="use 5,000 images of MNIST instead")
    parser.add_argument("--only", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    names = [name for name in SETTINGS if name in {*args.only, *map(peer_of, args.only)}]
    trials = {
        (name, by_label, seed): SETTINGS[name][0]._replace(by_label=by_label, seed=seed)
        for name in names
        for by_label in (False, True)
        for seed in range(args.seeds)
    }
    results = run_all(trials, None if args.mnist else args.data)

    rows, targets = [], {}
    for name in names:
        rows.append([name])
        for by_label, limit in zip((False, True), SETTINGS[name][1:], strict=True):
            ours, peers = (
                [results[who, by_label, seed] for seed in range(args.seeds)]
                for who in (name, peer_of(name))
            )
            gap = statistics.mean(peers) - statistics.mean(ours)
            rows[-1] += [
                f"{statistics.mean(ours):.1f} ± {statistics.pstdev(ours):.1f}",
                f"{gap:.1f}",
            ]
            if limit is not None and not args.mnist:
                split = "sorted" if by_label else "shuffled"
                targets[f"{split}, {name}: {gap:.2f} points behind, for {limit}"] = gap <= limit
    report.table(["setting", "shuffled", "behind", "sorted by label", "behind"], rows)
    report.verdict(targets)


if __name__ == "__main__":
    main()
