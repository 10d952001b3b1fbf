"""Printing and plotting a benchmark's results."""

import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

# The benchmarks make and save figures as the recipes do.
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "recipes"))
from common.plots import save as save
from common.plots import subplots as subplots

OURS, PEER, NEUTRAL = "#1f77b4", "#d9822b", "#888888"
STYLES = {
    "DDP": {"color": "black"},
    "PowerSGD": {"color": "#8c564b"},
    "local SGD": {"color": NEUTRAL},
    "DiLoCo": {"color": PEER},
    "Streaming DiLoCo": {"color": "#2ca02c"},
    "SparseLoCo": {"color": "#9467bd"},
    "MuLoCo": {"color": "#d62728"},
    "DeMo": {"color": "#bcbd22"},
    "own momentum": {"color": OURS, "linestyle": "--"},
    "torchdec": {"color": OURS, "linewidth": 2.5},
}


def bars(axis: Any, values: dict[str, float]) -> None:
    """A labelled bar for each contender."""
    colours = [
        OURS if name.startswith("torchdec") else NEUTRAL if name == "no exchange" else PEER
        for name in values
    ]
    axis.bar_label(axis.barh(list(values), list(values.values()), color=colours), fmt=" %.0f")
    axis.set_ylim(len(values) - 0.4, -0.6)
    axis.margins(x=0.15)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(str(cell).replace(" |", ",") for cell in row) + " |")
    print(flush=True)


def leads(seconds: dict[str, float], over_ddp: float) -> dict[str, bool]:
    """The targets of a race: to be ahead of every peer, and of DDP by that factor."""
    best = min((s for name, s in seconds.items() if name.startswith("torchdec")), default=math.inf)
    targets = {}
    for peer in (name for name in seconds if not name.startswith("torchdec")):
        ratio, factor = seconds[peer] / best, over_ddp if peer == "DDP" else 1
        targets[f"our best is {ratio:.2f} times as fast as {peer}, for {factor}"] = ratio >= factor
    return targets


def verdict(targets: dict[str, bool]) -> None:
    """Print whether each target holds, and exit with status 1 unless all do."""
    for target, met in targets.items():
        print(f"{'met   ' if met else 'MISSED'}  {target}")
    raise SystemExit(not all(targets.values()))
