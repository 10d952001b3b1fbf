"""Apply a model that a recipe has saved to new examples.

python recipes/predict.py --model DIR/model.pt --data new.csv --out out.csv
"""

import argparse
import csv
import re
import sys
from pathlib import Path

from common import model_file
from common.outputs import Outputs
from torch import Tensor

_FORMULA_STARTS = tuple("=+-@\t\r")
_PLAIN_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def as_text(name: str) -> str:
    """A spreadsheet takes a cell that starts with an apostrophe for text, and does not run it."""
    risky = name.startswith(_FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(name)
    return f"'{name}" if risky else name


def header(names: list[str]) -> list[str]:
    cells = ["prediction"]
    for name in names:
        while name in cells:
            name += " (class)"
        cells.append(name)
    return cells


def write(path: Path, classes: list[str], probabilities: Tensor) -> None:
    names = list(map(as_text, classes))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(header(names))
        for best, row in zip(probabilities.argmax(1).tolist(), probabilities.numpy(), strict=True):
            writer.writerow([names[best], *(f"{value:.9g}" for value in row)])


def predict(args: argparse.Namespace) -> None:
    for option, path in (("--data", args.data), ("--model", args.model)):
        if args.out.exists() and path.exists() and args.out.samefile(path):
            raise ValueError(f"--out is the same file as {option}, {path}. Choose another name.")
    if args.out.is_dir():
        raise ValueError(f"--out must name a file, but {args.out} is a folder.")
    saved = model_file.load(args.model)
    probabilities, notes = model_file.apply(saved, args.data, args.encoding)
    for note in notes:
        print(f"note: {note}")
    path = Outputs(args.out.parent, "predict").write(
        args.out.name, lambda draft: write(draft, saved["classes"], probabilities)
    )
    print(f"saved {path}, with {len(probabilities):,} predictions")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--model", type=Path, required=True, help="a recipe's model.pt")
    add("--data", type=Path, required=True, help="a CSV, LIBSVM or IDX file; it needs no labels")
    add("--out", type=Path, required=True, help="the CSV file to write")
    add("--encoding", help="of a file that is not UTF-8, such as cp1251; else a guess")
    try:
        predict(parser.parse_args())
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
