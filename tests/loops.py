"""The optimizers that every user's loop is tried with, and a way to run it on each."""

import warnings

import torch

from torchdec import Decentralized, DecentralizedSTM


def stm(model, **options):
    return DecentralizedSTM(model, lr=0.05, **options)


def adamw(model, **options):
    inner = torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0)
    return Decentralized(inner, model=model, **options)


def with_constants(model, **options):
    return DecentralizedSTM(model, L=20.0, **options)


def everywhere(value):
    values = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(values, value)
    return values


def with_each(rank, scenario, makers, *args):
    """No scenario may give a warning of ours that it does not expect."""
    torch.distributed.init_process_group("gloo")
    warnings.filterwarnings("error", module="torchdec")
    for make in makers:
        scenario(rank, make, *args)
    return rank
