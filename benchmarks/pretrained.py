"""Fine-tune distilgpt2 on two ranks, with `traffic=1/100` and under DDP, for equal steps.

python benchmarks/pretrained.py
"""

import argparse
import sys

import report
import torch
import torch.distributed as dist
from contenders import wrap_in_ddp
from hosts import hand_back, hosts, shared_folder
from language_runs import schedule
from texts import corpus
from torch import Tensor, nn
from tqdm import trange
from transformers import AutoModelForCausalLM, AutoTokenizer, logging

import torchdec

MODEL, RANKS, LR, TRAFFIC = "distilbert/distilgpt2", 2, 1e-4, 1 / 100
ROWS, CONTEXT, HELD_OUT_ROWS = 2, 64, 128


def token_rows(codes: Tensor) -> Tensor:
    text = bytes((codes.flatten() + ord(" ")).tolist()).decode()
    return torch.tensor(AutoTokenizer.from_pretrained(MODEL)(text).input_ids).unfold(
        0, CONTEXT, CONTEXT
    )


@torch.no_grad()
def held_out_loss(model: nn.Module, rows: Tensor) -> float:
    parts = rows[dist.get_rank() :: RANKS].split(8)
    dist.all_reduce(total := sum(model.eval()(part, labels=part).loss for part in parts))
    return total.item() / len(parts) / RANKS


def fine_tune(method: str, rows: Tensor, held_out: Tensor, steps: int) -> tuple[float, float]:
    """The held-out loss, and the share of all-reduce's bytes that was sent."""
    module = model = AutoModelForCausalLM.from_pretrained(MODEL).train()
    optimizer = torch.optim.AdamW(model.parameters(), LR, fused=True)
    if method == "DDP":
        module = wrap_in_ddp(model, 25)
    else:
        optimizer = torchdec.Decentralized(optimizer, model=model, traffic=TRAFFIC)
    scheduler = schedule(optimizer, steps)
    torch.manual_seed(dist.get_rank())
    for _ in trange(steps, desc=method, disable=dist.get_rank() > 0, leave=False):
        batch = rows[torch.randint(len(rows), (ROWS,))]
        optimizer.zero_grad()
        module(batch, labels=batch).loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        scheduler.step()
    if method == "DDP":
        return held_out_loss(model, held_out), 1.0
    dist.all_reduce(sent := torch.tensor(optimizer.network.stats.bytes_sent))
    with optimizer.averaged():
        loss = held_out_loss(model, held_out)
    return loss, sent.item() / (8 * model.num_parameters() * (RANKS - 1) * steps)


def on_a_rank(steps: int) -> dict[str, tuple[float, float]]:
    dist.init_process_group("gloo")
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    rows, held_out = map(token_rows, corpus())
    held_out = held_out[:: len(held_out) // HELD_OUT_ROWS][:HELD_OUT_ROWS]
    before = held_out_loss(AutoModelForCausalLM.from_pretrained(MODEL), held_out)
    tuned = {method: fine_tune(method, rows, held_out, steps) for method in ("torchdec", "DDP")}
    return {"pretrained": (before, 0.0)} | tuned


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=120)
    args = parser.parse_args()
    if shared_folder():
        hand_back(on_a_rank(args.steps))
        return
    with hosts(RANKS, None) as cluster:
        results = cluster.run(sys.argv)
    rows = [[name, f"{loss:.3f}", f"{share:.4f}"] for name, (loss, share) in results.items()]
    report.table(["model", "held-out loss", "traffic"], rows)
    (before, _), (ours, share), (ddp, _) = results.values()
    gain = (before - ours) / (before - ddp)
    report.verdict(
        {f"{gain:.0%} of DDP's gain, for 95%": gain >= 0.95, "the limit holds": share <= TRAFFIC}
    )


if __name__ == "__main__":
    main()
