"""Tuning the language benchmark's peers, in the simulator."""

from pathlib import Path

from language_runs import Job, Run, run_all

RATES = [1e-3, 2e-3, 3e-3, 5e-3, 7e-3, 1e-2, 1.5e-2, 2e-2, 3e-2, 5e-2, 7e-2]
LADDERS = {
    "lr": RATES,
    "outer_lr": [0.4, 0.7, 1.0, 1.4, 2.0],
    "momentum": [0.2, 0.4, 0.6, 0.75, 0.9],
}
# Each peer's method, its fixed options, and where its search starts.
PEERS = {
    "DDP": ("DDP", {}, {"lr": 1e-2}),
    **{f"PowerSGD | rank {r}": ("PowerSGD", {"rank": r}, {"lr": 1e-2}) for r in (1, 4)},
    **{f"local SGD | {h} steps": ("DiLoCo", {"every": h}, {"lr": 1e-2}) for h in (10, 30)},
    **{
        f"DiLoCo | {h} steps": (
            "DiLoCo",
            {"every": h},
            {"lr": lr, "outer_lr": 1.0, "momentum": 0.6},
        )
        for h, lr in ((10, 5e-3), (30, 3e-3), (200, 3e-3))
    },
}


def _run(job: Job, name: str, point: dict[str, float]) -> Run:
    method, fixed, _ = PEERS[name]
    options = fixed | point
    return Run(job, method, options.pop("lr"), tuple(options.items()))


def _start(job: Job, name: str) -> dict[str, float]:
    """A much wider model needs a lower rate."""
    point = PEERS[name][2]
    return point | {"lr": RATES[max(0, RATES.index(point["lr"]) - 2 * (job.width > 100))]}


def _around(point: dict[str, float]) -> list[dict[str, float]]:
    points = [point]
    for key, value in point.items():
        index = LADDERS[key].index(value)
        points += [point | {key: other} for other in LADDERS[key][max(index - 1, 0) : index + 2]]
    return points


def tune(jobs: list[Job], names: list[str], record: Path) -> dict[tuple[Job, str], Run]:
    """Climb the ladders until no setting's next value, up or down, lowers the final loss."""
    points = {(job, name): _start(job, name) for job in jobs for name in names}
    while True:
        tried = {key: {_run(*key, p): p for p in _around(point)} for key, point in points.items()}
        results = run_all((run for runs in tried.values() for run in runs), record)
        best = {key: min(runs, key=results.__getitem__) for key, runs in tried.items()}
        last, points = points, {key: tried[key][run] for key, run in best.items()}
        if points == last:
            return best
