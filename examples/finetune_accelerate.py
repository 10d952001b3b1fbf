"""Fine-tune a language model with Accelerate.

pip install ".[transformers]"
accelerate launch --multi_gpu examples/finetune_accelerate.py --traffic 1/100
torchrun --standalone --nproc-per-node 2 examples/finetune_accelerate.py  # also without GPUs
"""

import finetuning
import torch
from accelerate.utils import ProjectConfiguration, set_seed
from tqdm import trange
from transformers import AutoModelForCausalLM

from torchdec.integrations.accelerate import DecentralizedAccelerator

args = finetuning.parse(__doc__, "runs/accelerate")
accelerator = DecentralizedAccelerator(  # in place of Accelerator
    cpu=not torch.cuda.is_available(),
    project_config=ProjectConfiguration(args.out, automatic_checkpoint_naming=True, total_limit=1),
    traffic=args.traffic,
)
set_seed(0, device_specific=True)
rows, held_out = finetuning.token_rows(args, accelerator.num_processes)
own_rows = rows.tensor_split(accelerator.num_processes)[accelerator.process_index]
model = AutoModelForCausalLM.from_pretrained(args.model).train()
model, optimizer = accelerator.prepare(model, torch.optim.AdamW(model.parameters(), args.lr))
if args.resume:
    accelerator.load_state()

for _ in trange(optimizer.steps, args.steps, disable=not accelerator.is_main_process):
    batch = own_rows[torch.randint(len(own_rows), (2,))].to(accelerator.device)
    accelerator.backward(model(batch, labels=batch).loss)
    accelerator.clip_grad_norm_(model.parameters(), 1.0)
    optimizer.step()
    optimizer.zero_grad()
    if optimizer.steps % args.save_every == 0:
        accelerator.save_state()

accelerator.end_training()  # leaves the mean model on every rank
if accelerator.is_main_process:
    model.save_pretrained(args.out)
    finetuning.report(args, held_out)
