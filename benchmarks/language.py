"""A small transformer on real text: `traffic=` beside DDP, SparseLoCo and other tuned peers.

sudo python benchmarks/language.py
"""

import argparse
import re
import statistics
from pathlib import Path

import report
from language_race import LINKS, race
from language_runs import Job, Result, Run, run_all
from language_tuning import tune

TITLES = {
    Job(): "AdamW",
    Job(by_kind=True): "AdamW, one kind of text on each node",
    Job(muon=True): "Muon and AdamW",
}
SHARES = (30, 200, 1000)
PEERS = {
    Job(): [
        "DDP",
        *(f"DiLoCo | {steps} steps" for steps in (30, 200)),
        *(f"DeMo | 1/{share}" for share in SHARES[:2]),  # One entry of each tile is 1/289.
        *(f"SparseLoCo | 1/{share}" for share in SHARES),
    ],
    Job(by_kind=True): ["DDP"],
    Job(muon=True): ["DDP", *(f"MuLoCo | 1/{share}" for share in SHARES)],
}
# By share: the most of the gap to DDP that may be left of that with each node's own momentum.
GAPS = {
    Job(): {30: 1 / 3, 100: 0.5, 400: 0.75},
    Job(by_kind=True): {100: 0.7},
    Job(muon=True): {30: 0.5, 100: 0.5},
}
# DDP does as well at this rate as at 0.01, so rounding decides which of them its tuning picks.
RATE = 7e-3
# Each with its learning rate and its shares.
OTHER_JOBS = {
    "the first job": (Job(), RATE, (30, 100)),
    "twice the rate": (Job(), 2 * RATE, (100, 400)),
    "half the rate": (Job(), RATE / 2, (100,)),
    "Muon": (Job(muon=True), RATE, (30,)),
    "Muon, twice the rate": (Job(muon=True), 2 * RATE, (30,)),
    "2 nodes": (Job(nodes=2), RATE, (30, 100, 400)),
    "3 nodes": (Job(nodes=3), RATE, (100,)),
    "16 nodes": (Job(nodes=16), RATE, (100,)),
    "64 nodes": (Job(nodes=64), RATE, (100,)),
    "four times the batch": (Job(rows=16), RATE, (100,)),
}
LARGE, LARGE_RATE = Job(width=320, nodes=8, steps=3000, graph="complete"), 1.5e-3
OURS, OWN = "torchdec", "own momentum"


def limited(job: Job, method: str, lr: float, share: int) -> Run:
    return Run(job, method, lr, (("traffic", 1 / share),))


def mean(results: list[Result]) -> Result:
    return Result(*map(statistics.mean, zip(*results, strict=True)))


def compare(seeds: int, record: Path) -> dict[Job, dict[str, list[Result]]]:
    """Each seed's result, by job and contender. torchdec takes DDP's rate as it is."""
    runs = tune(((job, name) for job, names in PEERS.items() for name in names), record)
    rows = [[TITLES[job], name, run.lr, dict(run.options)] for (job, name), run in runs.items()]
    report.table(["job", "peer", "best rate", "best options"], rows)
    for job, gaps in GAPS.items():
        shares = {OWN: gaps, OURS: {*gaps, *(SHARES if len(PEERS[job]) > 1 else ())}}
        for method, share in ((m, s) for m in shares for s in sorted(shares[m])):
            runs[job, f"{method} | 1/{share}"] = limited(job, method, runs[job, "DDP"].lr, share)
    seeded = {
        key: [run._replace(job=run.job._replace(seed=seed)) for seed in range(seeds)]
        for key, run in runs.items()
    }
    results = run_all((run for each in seeded.values() for run in each), record)
    return {
        job: {
            name: [results[run] for run in each] for (j, name), each in seeded.items() if j == job
        }
        for job in TITLES
    }


def targets_of(job: Job, results: dict[str, Result]) -> dict[str, bool]:
    targets, ddp = {}, results["DDP"].loss
    for share, most in GAPS[job].items():
        ours, own = (results[f"{method} | 1/{share}"] for method in (OURS, OWN))
        left = (ours.loss - ddp) / (own.loss - ddp)
        targets[f"1/{share} leaves {left:.2f} of the gap, for {most:.2f}"] = left <= most
        targets[f"1/{share} keeps to its limit"] = ours.traffic <= 1 / share
    for name in PEERS[job][1:]:
        ours, peer = results[f"{OURS} | 1/{re.findall('[0-9]+', name)[-1]}"], results[name]
        targets[f"{ours.loss:.3f} for the {peer.loss:.3f} of {name}"] = ours.loss < peer.loss
    return {f"{TITLES[job]}: {claim}": met for claim, met in targets.items()}


def plot(means: dict[Job, dict[str, Result]], path: Path) -> None:
    jobs = [job for job in means if not job.by_kind]
    figure, axes = report.subplots(len(jobs), 9, 3.8, sharey=True)
    for axis, job in zip(axes, jobs, strict=True):
        for method, style in report.STYLES.items():
            points = [r for name, r in means[job].items() if name.startswith(f"{method} | ")]
            if points:
                losses, shares = zip(*points, strict=True)
                axis.plot(shares, losses, marker="o", label=method, **style)
        axis.axhline(means[job]["DDP"].loss, linestyle=":", color="black", label="DDP")
        axis.set(title=TITLES[job], xscale="log", xlabel="bytes sent, as a share of all-reduce's")
        axis.set_xticks([1 / s for s in (1000, 400, 100, 30)], ["1/1000", "1/400", "1/100", "1/30"])
        axis.minorticks_off()
        axis.legend(loc="upper right", fontsize="small", ncols=3)
    axes[0].set(ylabel="held-out loss")
    axes[0].set_ylim(top=axes[0].get_ylim()[1] + 0.12)  # Room for the legends.
    report.save(figure, path)


def by_bytes(args: argparse.Namespace) -> dict[str, bool]:
    jobs, rows = compare(args.seeds, args.record), []
    means = {job: {name: mean(each) for name, each in jobs[job].items()} for job in jobs}
    for job, name in ((each, name) for each in jobs for name in jobs[each]):
        spread, (loss, share) = statistics.pstdev(r.loss for r in jobs[job][name]), means[job][name]
        rows.append([TITLES[job], name, f"1/{1 / share:.0f}", f"{loss:.3f} ± {spread:.3f}"])
    report.table(["job", "method", "traffic", "held-out loss"], rows)
    plot(means, args.plots / "language-bytes.png")
    return {k: v for job, results in means.items() for k, v in targets_of(job, results).items()}


def beside_own_momentum(
    jobs: dict[str, tuple[Job, float, tuple[int, ...]]], record: Path
) -> dict[str, bool]:
    """Each job comes with its learning rate and its shares. Nothing is tuned on them."""
    runs = {
        (title, share): [*(limited(job, m, lr, share) for m in (OURS, OWN)), Run(job, "DDP", lr)]
        for title, (job, lr, shares) in jobs.items()
        for share in shares
    }
    results = run_all((run for each in runs.values() for run in each), record)
    losses = {key: [results[run].loss for run in each] for key, each in runs.items()}
    rows = [[t, f"1/{s}", *(f"{loss:.3f}" for loss in each)] for (t, s), each in losses.items()]
    report.table(["job", "traffic", OURS, OWN, "DDP"], rows)
    return {f"{t}, 1/{s}: no worse": each[0] <= each[1] for (t, s), each in losses.items()}


def on_other_jobs(args: argparse.Namespace) -> dict[str, bool]:
    return beside_own_momentum(OTHER_JOBS, args.record)


def on_a_larger_model(args: argparse.Namespace) -> dict[str, bool]:
    return beside_own_momentum({"larger": (LARGE, LARGE_RATE, (100,))}, args.record)


PARTS = {"bytes": by_bytes, "others": on_other_jobs, "larger": on_a_larger_model, "seconds": race}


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
