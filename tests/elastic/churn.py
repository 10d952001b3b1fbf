"""A job that trains until one of its ranks has seen what a test waits for."""

import logging.handlers
import os
import signal
import time
import warnings

import torch
from torch import nn

import torchdec


def listen():
    """Returns a function that gives all that was logged so far."""
    logging.getLogger("torchdec").addHandler(log := logging.handlers.BufferingHandler(9999))
    warnings.filterwarnings("ignore", "the graph has split")
    return lambda: "\n".join(record.getMessage() for record in log.buffer)


def first_time(folder, name):
    first = not (folder / name).exists()
    (folder / name).touch()
    return first


def wait_for(path):
    while not path.exists():
        time.sleep(0.01)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def set_link(network, peer, up):
    """While it is down, this rank dials no one."""
    transport = network._comm.transport
    if up:
        transport.dialer._closed.clear()
        transport.dial()
    else:
        transport.dialer.close()
        transport.links[peer].cut()


class Job:
    def __init__(self, folder, topology="ring", connecting=(), **options):
        self.folder, self.log = folder, listen()
        settings = {"on_failure": "continue", "timeout": 30} | dict(connecting)
        self.network = torchdec.connect(topology, **settings)
        torch.manual_seed(os.getpid())
        self.model = nn.Sequential(nn.Linear(4, 300), nn.BatchNorm1d(300), nn.Linear(300, 1))
        self.model[0].bias.requires_grad_(False)
        adamw = torch.optim.AdamW(self.model.parameters(), 0.01)
        self.optimizer = torchdec.Decentralized(
            adamw, network=self.network, model=self.model, **options
        )
        self.scheduler = torch.optim.lr_scheduler.LinearLR(self.optimizer, 0.5, 0.1, 5000)

    @property
    def whole(self):
        return len(self.network.reachable) == self.network.size

    def fingerprint(self):
        """Of all but the buffers, which a forward pass changes."""
        moments = [state["exp_avg_sq"] for state in self.optimizer.state.values()]
        sums = [tensor.double().sum().item() for tensor in (*self.model.parameters(), *moments)]
        return self.optimizer.steps, self.optimizer.param_groups[0]["lr"], *sums

    def step(self):
        x = torch.randn(16, 4)
        self.optimizer.zero_grad()
        (self.model(x) - x[:, :1] + x[:, :1].mean()).square().mean().backward()
        self.optimizer.step()
        self.scheduler.step()
        time.sleep(0.005)

    def train(self, until, after_step=lambda: None):
        """All ranks stop once `until()` has held on any for 20 steps. Returns the mean's sum."""
        held = 0
        while not (self.folder / "done").exists():
            self.step()
            after_step()
            if (held := held + 1 if until() else 0) == 20:
                (self.folder / "done").touch()
        with self.optimizer.averaged():
            assert self.whole
            return sum(p.double().sum().item() for p in self.model.parameters())
