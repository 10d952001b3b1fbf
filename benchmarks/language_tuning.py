"""Tuning the language benchmark's peers, in the simulator."""

from collections.abc import Iterable
from pathlib import Path

from language_runs import Job, Run, run_all

RATES = [5e-4, 1e-3, 2e-3, 3e-3, 5e-3, 7e-3, 1e-2, 1.5e-2, 2e-2, 3e-2, 5e-2, 7e-2]
LADDERS = {
    "lr": RATES,
    "outer_lr": [0.4, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0],
    "momentum": [0.0, 0.2, 0.4, 0.6, 0.75, 0.9],
    "every": [1, 2, 4, 8, 15, 30, 60],
    "fading": [0.7, 0.9, 0.95, 0.99, 0.999],
    "by_senders": [False, True],
    "removed": [0.05, 0.2, 1.0],
}
OUTER = {"outer_lr": 1.0, "momentum": 0.6}
SPARSE = {"lr": 1.5e-2, "outer_lr": 1.0, "fading": 0.95, "by_senders": False}
# Each peer's method, its fixed options, and where its search starts.
PEERS = {
    "DDP": ("DDP", {}, {"lr": 1e-2}),
    **{f"PowerSGD | rank {r}": ("PowerSGD", {"rank": r}, {"lr": 1e-2}) for r in (1, 4)},
    **{f"local SGD | {h} steps": ("DiLoCo", {"every": h}, {"lr": 1e-2}) for h in (10, 30)},
    **{
        f"DiLoCo | {h} steps": ("DiLoCo", {"every": h}, {"lr": lr} | OUTER)
        for h, lr in ((10, 5e-3), (30, 3e-3), (200, 3e-3))
    },
    **{
        f"SparseLoCo | 1/{s}": ("SparseLoCo", {"traffic": 1 / s}, SPARSE | {"every": every})
        for s, every in ((30, 2), (200, 8), (1000, 15))
    },
    **{
        f"MuLoCo | 1/{s}": ("MuLoCo", {"traffic": 1 / s}, OUTER | start)
        for s, start in (
            (30, {"lr": 2e-2, "outer_lr": 1.4, "momentum": 0.0}),
            (200, {"lr": 7e-3, "momentum": 0.4}),
            (1000, {"lr": 5e-3}),
        )
    },
    **{
        f"DeMo | 1/{s}": ("DeMo", {"traffic": 1 / s}, {"lr": 5e-3, "fading": 0.99, "removed": 0.2})
        for s in (30, 200)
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


def _around(point: dict[str, float], key: str) -> list[dict[str, float]]:
    index = LADDERS[key].index(point[key])
    return [point | {key: other} for other in LADDERS[key][max(index - 1, 0) : index + 2]]


def tune(peers: Iterable[tuple[Job, str]], record: Path) -> dict[tuple[Job, str], Run]:
    """Climb each ladder in turn, until no setting's next value, up or down, lowers the loss."""
    points, last = {peer: _start(*peer) for peer in peers}, None
    while points != last:
        last = dict(points)
        for key in LADDERS:
            tried = {
                peer: {_run(*peer, each): each for each in _around(point, key)}
                for peer, point in points.items()
                if key in point
            }
            results = run_all((run for runs in tried.values() for run in runs), record)
            points |= {peer: runs[min(runs, key=results.get)] for peer, runs in tried.items()}
    return {peer: _run(*peer, point) for peer, point in points.items()}
