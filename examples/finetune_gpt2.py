"""Fine-tune a language model with AdamW, each rank on its own part of a text.

pip install ".[gpt2]"
torchrun --standalone --nproc-per-node 2 examples/finetune_gpt2.py --traffic 1/100
"""

import logging

import finetuning
import torch
from tqdm import trange
from transformers import AutoModelForCausalLM, get_linear_schedule_with_warmup

import torchdec

args = finetuning.parse(__doc__, "runs/gpt2", resumes=False)
network = torchdec.connect()
rank = network.nodes[0]
if rank == 0:  # shows the method that --traffic chooses
    logging.basicConfig(format="%(message)s")
    logging.getLogger("torchdec").setLevel(logging.INFO)
rows, held_out = finetuning.token_rows(args, network.size)
own_rows = rows.tensor_split(network.size)[rank].to(network.device)

torch.manual_seed(rank)
model = AutoModelForCausalLM.from_pretrained(args.model).to(network.device)
adamw = torch.optim.AdamW(model.parameters(), args.lr, fused=True)
optimizer = torchdec.Decentralized(adamw, network=network, model=model, traffic=args.traffic)
scheduler = get_linear_schedule_with_warmup(optimizer, args.steps // 10, args.steps)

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

if rank == 0:
    print(f"distance from the mean model: {(own - mean).norm() / mean.norm():.1e} of its norm")
    finetuning.report(args, held_out)
