"""Fine-tune a language model with Transformers' Trainer.

pip install ".[transformers]"
torchrun --standalone --nproc-per-node 2 examples/finetune_transformers.py --traffic 1/100
"""

import finetuning
import torch
from transformers import AutoModelForCausalLM, TrainingArguments

from torchdec.integrations.transformers import DecentralizedTrainer

args = finetuning.parse(__doc__, "runs/transformers")
rows, held_out = finetuning.token_rows(args)
settings = TrainingArguments(
    str(args.out),
    max_steps=args.steps,
    learning_rate=args.lr,
    per_device_train_batch_size=2,
    logging_steps=args.save_every,
    save_steps=args.save_every,
    save_total_limit=1,
    use_cpu=not torch.cuda.is_available(),
)
trainer = DecentralizedTrainer(  # in place of Trainer
    AutoModelForCausalLM.from_pretrained(args.model),
    settings,
    train_dataset=[{"input_ids": row, "labels": row} for row in rows],
    traffic=args.traffic,
)
trainer.train(resume_from_checkpoint=args.resume)

if trainer.is_world_process_zero():
    trainer.save_model()
    finetuning.report(args, held_out)
