"""Fine-tune a language model with Lightning, which starts two ranks by itself.

pip install ".[lightning,gpt2]"
python examples/finetune_lightning.py --traffic 1/100
"""

import finetuning
import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM

from torchdec.integrations.lightning import DecentralizedStrategy

args = finetuning.parse(__doc__, "runs/lightning")
rows, held_out = finetuning.token_rows(args)


class LanguageModel(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = AutoModelForCausalLM.from_pretrained(args.model).train()

    def training_step(self, batch: torch.Tensor) -> torch.Tensor:
        self.log("loss", loss := self.model(batch, labels=batch).loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), args.lr)


lightning.seed_everything(0)
module = LanguageModel()
trainer = lightning.Trainer(
    strategy=DecentralizedStrategy(traffic=args.traffic),  # in place of "ddp"
    devices=2,
    max_steps=args.steps,
    # Lightning resumes exactly at an epoch's end, so epochs are short. Each draws its own rows.
    limit_train_batches=args.save_every,
    gradient_clip_val=1.0,
    callbacks=ModelCheckpoint(args.out, "last", enable_version_counter=False),
    logger=False,
)
loader = DataLoader(rows, batch_size=2, shuffle=True)
trainer.fit(module, loader, ckpt_path="last" if args.resume else None)

if trainer.is_global_zero:
    module.model.save_pretrained(args.out)
    finetuning.report(args, held_out)
