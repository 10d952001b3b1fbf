"""Figures, and where they are saved. The benchmarks use these too."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from common.outputs import Outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def parser(doc: str, name: str) -> argparse.ArgumentParser:
    """A recipe's arguments, beginning with `--out`. Its name becomes `args.recipe`."""
    formatter = argparse.ArgumentDefaultsHelpFormatter
    arguments = argparse.ArgumentParser(description=doc.splitlines()[0], formatter_class=formatter)
    arguments.add_argument(
        "--out", type=Path, default=Path("runs", name), help="the results' folder"
    )
    arguments.set_defaults(recipe=name)
    return arguments


def subplots(
    columns: int, width: float | None = None, height: float = 3.7, **options: Any
) -> tuple["Figure", Any]:
    """A figure, sized in inches, and its row of panels."""
    # Imported here, so that the ranks of a benchmark do not load it.
    from matplotlib.figure import Figure

    figure = Figure((width or 4.2 * columns, height), dpi=110, layout="constrained")
    axes = figure.subplots(1, columns, squeeze=False, **options)[0]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: "Figure", path: Path, recipe: str | None = None) -> None:
    """With a recipe's name, replace only that recipe's own plot. Without, overwrite `path`."""
    if recipe is None:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    else:
        path = Outputs(path.parent, recipe).write(path.name, figure.savefig)
    print(f"saved {path}")


def save_all(args: argparse.Namespace, **figures: "Figure") -> None:
    """Save each figure under its name, in the folder `--out`.

    If `--out` names a picture such as `X.png`, that is the first, and the others are `X-name.png`.
    """
    out = args.out
    for number, (name, figure) in enumerate(figures.items()):
        if out.is_dir() or out.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
            save(figure, out / f"{name}.png", args.recipe)
        else:
            save(figure, out.with_stem(f"{out.stem}-{name}") if number else out, args.recipe)


class Curve:
    """A run's error against its traffic."""

    def __init__(self, network: Any) -> None:
        self._network = network
        self.points: list[tuple[int, float, float]] = []

    def add(self, error: float) -> None:
        stats = self._network.stats
        self.points.append((stats.rounds, 8 * stats.bytes_sent / self._network.size, float(error)))

    def draw(self, axes: Sequence[Any], label: str, ylabel: str, **style: Any) -> None:
        """Plot on two panels, by rounds and by bits, and print where the run ended."""
        rounds, bits, errors = zip(*self.points, strict=True)
        axes[0].loglog(rounds, errors, label=label, **style)
        axes[1].loglog(bits, errors, **style)
        axes[0].set(xlabel="rounds", ylabel=ylabel)
        axes[1].set(xlabel="bits sent by a node", ylabel=ylabel)
        print(f"{label}: error {errors[-1]:.3g} after {rounds[-1]} rounds and {bits[-1]:.3g} bits")

    def draw_rate(self, axis: Any, power: float, label: str, style: str = ":") -> None:
        """A paper's rate `1/rounds^power`, as a slope just above the run's last stretch."""
        last, _, error = self.points[-1]
        rounds = [last / 10 ** min(1, 1 / power), last]
        errors = [1.5 * error * (last / r) ** power for r in rounds]
        axis.loglog(rounds, errors, color="k", linestyle=style, label=label)
