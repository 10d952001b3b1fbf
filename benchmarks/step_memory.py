"""A step's peak resident memory on two ranks, in sizes of the float32 model.

python benchmarks/step_memory.py
"""

import os
import re
import sys
from functools import partial
from pathlib import Path

import report
import torch
from hosts import hand_back, hosts, shared_folder
from torch import nn

import torchdec

WIDTH, LAYERS, STEPS, MOST = 1024, 20, 9, 7.5
ADAMW = partial(torch.optim.AdamW, fused=True)
CASES = {
    "AdamW, traffic=1/30": (ADAMW, 1 / 30),
    "AdamW, traffic=1/100": (ADAMW, 1 / 100),
    "SGD, traffic=1/100": (partial(torch.optim.SGD, momentum=0.9), 1 / 100),
}


def resident(kind: str) -> int:
    return 1024 * int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak(network: torchdec.Network, name: str, layers: int) -> float:
    (make, traffic), before = CASES[name], resident("VmRSS")
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(layers)))
    optimizer = torchdec.Decentralized(make(model.parameters()), network=network, traffic=traffic)
    Path("/proc/self/clear_refs").write_text("5")  # Forgets the peak so far.
    for _ in range(STEPS):
        optimizer.zero_grad()
        model(torch.randn(2, WIDTH)).square().mean().backward()
        optimizer.step()
    return (resident("VmHWM") - before) / sum(param.nbytes for param in model.parameters())


def main() -> None:
    if shared_folder():
        network = torchdec.connect("complete")
        peak(network, sys.argv[1], layers=1)  # Loads the code that a step needs.
        hand_back(peak(network, sys.argv[1], LAYERS))
        return
    # With this, glibc returns each freed tensor at once.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = str(1 << 17)
    with hosts(2, None) as cluster:
        peaks = {name: cluster.run([sys.argv[0], name]) for name in CASES}
    report.table(["method", "model sizes"], [[name, f"{size:.1f}"] for name, size in peaks.items()])
    report.verdict(
        {f"{name}: {size:.2f}, for {MOST}": size <= MOST for name, size in peaks.items()}
    )


if __name__ == "__main__":
    main()
