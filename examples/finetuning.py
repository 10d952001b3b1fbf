"""What the fine-tuning examples share: their flags, and rows of tokens."""

import argparse
from fractions import Fraction
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers

CONTEXT, HELD_OUT = 64, 8


def parse(doc: str, out: str, resumes: bool = True) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=doc.splitlines()[0])
    add = parser.add_argument
    add("--model", default="distilbert/distilgpt2", help="a hub name or a folder")
    add("--text", type=Path, help="a UTF-8 file; by default Python's own reference")
    add("--steps", type=int, default=30)
    add("--lr", type=float, default=1e-4)
    add(
        "--traffic",
        type=lambda text: text if text == "auto" else float(Fraction(text)),
        help="the most to send, as a share of DDP's bytes, such as 1/100; or auto",
    )
    add("--out", type=Path, default=Path(out))
    if resumes:
        add("--save-every", type=int, default=10, help="steps between checkpoints")
        add("--resume", action="store_true", help="go on from the last checkpoint in --out")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    return parser.parse_args()


def token_rows(args: argparse.Namespace, ranks: int = 2) -> tuple[torch.Tensor, torch.Tensor]:
    """Those to train on, and the held-out ones."""
    text = args.text.read_text(encoding="utf-8") if args.text else "\n".join(topics.values())
    tokens = torch.tensor(transformers.AutoTokenizer.from_pretrained(args.model)(text).input_ids)
    if len(tokens) < (needed := CONTEXT * (HELD_OUT + ranks)):
        raise SystemExit(f"the text has {len(tokens)} tokens, and needs {needed}.")
    rows = tokens.unfold(0, CONTEXT, CONTEXT)
    return rows[HELD_OUT:], rows[:HELD_OUT]


@torch.no_grad()
def loss_on(rows: torch.Tensor, model: transformers.PreTrainedModel) -> float:
    rows = rows.to(model.device)
    return model.eval()(rows, labels=rows).loss.item()


def report(args: argparse.Namespace, held_out: torch.Tensor) -> None:
    """Open the result as anyone would."""
    load = transformers.AutoModelForCausalLM.from_pretrained
    before, after = (loss_on(held_out, load(source)) for source in (args.model, args.out))
    transformers.AutoTokenizer.from_pretrained(args.model).save_pretrained(args.out)
    print(f"held-out loss: {before:.3f} before, {after:.3f} for the model in {args.out}")
