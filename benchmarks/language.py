"""A small transformer with AdamW on real text: `traffic=` beside DiLoCo and other tuned peers.

sudo python benchmarks/language.py
"""

import argparse
import statistics
from pathlib import Path

import report
from language_race import LINKS, race
from language_runs import Job, Result, Run, run_all
from language_tuning import tune

SPLITS = {"shuffled": Job(), "one kind of text on each node": Job(by_kind=True)}
DILOCO = "DiLoCo | 30 steps"
PEERS = ["DDP", "PowerSGD | rank 1", "local SGD | 30 steps", DILOCO, "DiLoCo | 200 steps"]
OTHER_JOBS = {
    "width 64": Job(width=64),
    "twice the batch": Job(rows=8),
    **{f"{nodes} nodes": Job(nodes=nodes) for nodes in (2, 3, 16)},
}


def ours(share: int) -> str:
    return f"torchdec | traffic=1/{share}"


def compare(
    jobs: dict[str, Job], peers: list[str], shares: list[int], seeds: int, record: Path
) -> dict[str, dict[str, list[Result]]]:
    """Each seed's result, by job and contender. torchdec takes DDP's rate as it is."""
    runs = tune(list(jobs.values()), peers, record)
    for job in jobs.values():
        for share in shares:
            options = (("traffic", 1 / share),)
            runs[job, ours(share)] = Run(job, "torchdec", runs[job, "DDP"].lr, options)
    seeded = {
        (job, name): [run._replace(job=job._replace(seed=seed)) for seed in range(seeds)]
        for (job, name), run in runs.items()
    }
    results = run_all((run for each in seeded.values() for run in each), record)
    names = [*peers, *map(ours, shares)]
    rows = [[t, n, runs[j, n].lr, dict(runs[j, n].options)] for t, j in jobs.items() for n in peers]
    report.table(["job", "peer", "best rate", "best options"], rows)
    return {
        title: {name: [results[run] for run in seeded[job, name]] for name in names}
        for title, job in jobs.items()
    }


def mean(results: list[Result]) -> Result:
    return Result(*map(statistics.mean, zip(*results, strict=True)))


def targets_of(title: str, results: dict[str, list[Result]]) -> dict[str, bool]:
    ddp, diloco, near, far = (mean(results[n]) for n in ("DDP", DILOCO, ours(30), ours(200)))
    gap = (near.loss - ddp.loss) / (diloco.loss - ddp.loss)
    return {
        f"{title}: 1/30 has {gap:.2f} of DiLoCo's gap, for 0.5": gap <= 0.5,
        f"{title}: 1/200 ends at {far.loss:.3f}, for {diloco.loss:.3f}": far.loss < diloco.loss,
        f"{title}: the limits hold": near.traffic <= 1 / 30 and far.traffic <= 1 / 200,
    }


def by_bytes(args: argparse.Namespace) -> dict[str, bool]:
    splits = compare(SPLITS, PEERS, [30, 200, 800], args.seeds, args.record)
    rows = []
    for name, results in splits["shuffled"].items():
        rows.append([name, f"1/{1 / mean(results).traffic:.0f}"])
        for split in splits.values():
            losses = [result.loss for result in split[name]]
            rows[-1].append(f"{statistics.mean(losses):.3f} ± {statistics.pstdev(losses):.3f}")
    report.table(["method", "traffic", *splits], rows)

    figure, axes = report.subplots(len(splits), 9, 3.6, sharey=True)
    for axis, (title, split) in zip(axes, splits.items(), strict=True):
        for method, style in report.STYLES.items():
            if points := [mean(r) for n, r in split.items() if n.partition(" | ")[0] == method]:
                losses, shares = zip(*points, strict=True)
                axis.plot(shares, losses, marker="o", label=method, **style)
        axis.axhline(mean(split["DDP"]).loss, linestyle=":", linewidth=1, color=report.NEUTRAL)
        axis.set(title=title, xscale="log", xlabel="bytes sent, as a share of all-reduce's")
        axis.set_xticks([1 / 800, 1 / 200, 1 / 30, 1], ["1/800", "1/200", "1/30", "1"])
        axis.minorticks_off()
    axes[0].set(ylabel="held-out loss")
    axes[0].legend()
    report.save(figure, args.plots / "language-bytes.png")
    return {k: v for title, split in splits.items() for k, v in targets_of(title, split).items()}


def on_other_jobs(args: argparse.Namespace) -> dict[str, bool]:
    jobs = compare(OTHER_JOBS, ["DDP", DILOCO], [30, 200], 1, args.record)
    rows = [[title, *(f"{mean(r).loss:.3f}" for r in job.values())] for title, job in jobs.items()]
    report.table(["job", "DDP", DILOCO, ours(30), ours(200)], rows)
    return {k: v for title, job in jobs.items() for k, v in targets_of(title, job).items()}


PARTS = {"bytes": by_bytes, "others": on_other_jobs, "seconds": race}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--links", nargs="+", choices=LINKS, default=list(LINKS), help="of the race"
    )
    parser.add_argument("--racers", help="a pattern for the names of those that race")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plots", type=Path, default=Path("runs"), help="a folder")
    parser.add_argument(
        "--record",
        type=Path,
        default=Path("runs/language.jsonl"),
        help="simulated runs in this file are not repeated; delete it after a change to the code",
    )
    args = parser.parse_args()
    report.verdict({claim: met for part in args.only for claim, met in PARTS[part](args).items()})


if __name__ == "__main__":
    main()
