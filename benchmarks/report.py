"""Printing a benchmark's results."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def verdict(targets: dict[str, bool]) -> None:
    """Print whether each target holds, and exit with status 1 unless all do."""
    for target, met in targets.items():
        print(f"{'met   ' if met else 'MISSED'}  {target}")
    raise SystemExit(not all(targets.values()))
