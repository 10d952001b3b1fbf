"""Fine-tune a language model with AdamW, each rank on its own part of a text.

pip install ".[gpt2]"
torchrun --standalone --nproc-per-node 2 examples/finetune_gpt2.py --traffic 1/100
"""

import argparse
import logging
from fractions import Fraction
from pathlib import Path
from pydoc_data.topics import topics

import torch
import transformers
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoTokenizer, get_linear_schedule_with_warmup

import torchdec

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--model", default="distilbert/distilgpt2", help="a hub name or a folder")
parser.add_argument("--text", type=Path, help="a UTF-8 file; by default Python's own reference")
parser.add_argument("--steps", type=int, default=30)
parser.add_argument("--lr", type=float, default=1e-4)
parser.add_argument(
    "--traffic",
    type=lambda text: text if text == "auto" else float(Fraction(text)),
    help="the most to send, as a share of DDP's bytes, such as 1/100; or auto",
)
parser.add_argument("--out", type=Path, default=Path("runs/gpt2"))
args = parser.parse_args()
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()

network = torchdec.connect()
rank = network.nodes[0]
if rank == 0:  # shows the method that --traffic chooses
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torchdec").setLevel(logging.INFO)
text = args.text.read_text(encoding="utf-8") if args.text else "\n".join(topics.values())
tokenizer = AutoTokenizer.from_pretrained(args.model)
tokens = torch.tensor(tokenizer(text).input_ids, device=network.device)
if len(tokens) < 64 * (8 + network.size):
    parser.error(f"the text has {len(tokens)} tokens, and needs {64 * (8 + network.size)}.")
rows = tokens.unfold(0, 64, 64)
held_out, own_rows = rows[:8], rows[8:].tensor_split(network.size)[rank]


@torch.no_grad()
def held_out_loss(model: torch.nn.Module) -> float:
    return model.eval()(held_out, labels=held_out).loss.item()


torch.manual_seed(rank)
model = AutoModelForCausalLM.from_pretrained(args.model).to(network.device)
adamw = torch.optim.AdamW(model.parameters(), args.lr, fused=True)
optimizer = torchdec.Decentralized(adamw, network=network, model=model, traffic=args.traffic)
scheduler = get_linear_schedule_with_warmup(optimizer, args.steps // 10, args.steps)
before = held_out_loss(model)

model.train()
for _ in (progress := trange(args.steps, desc="training", disable=rank != 0)):
    batch = own_rows[torch.randint(len(own_rows), (2,))]
    optimizer.zero_grad()
    loss = model(batch, labels=batch).loss
    loss.backward()
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    scheduler.step()
    progress.set_postfix(loss=f"{loss.item():.2f}", refresh=False)

own = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
with optimizer.averaged():
    mean = torch.nn.utils.parameters_to_vector(model.parameters()).detach()
    if rank == 0:
        model.save_pretrained(args.out)
        tokenizer.save_pretrained(args.out)

if rank == 0:
    after = held_out_loss(AutoModelForCausalLM.from_pretrained(args.out).to(network.device))
    print(f"distance from the mean model: {(own - mean).norm() / mean.norm():.1e} of its norm")
    print(f"held-out loss: {before:.3f} before, {after:.3f} for the model in {args.out}")
