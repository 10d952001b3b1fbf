"""The share of a step that `Monitor` takes, for a tiny model and for a large one, on two ranks.

python benchmarks/monitoring.py
"""

import sys
import time

import report
import torch
from contenders import SETTINGS, WIDTHS, mlp
from hosts import hand_back, hosts, shared_folder
from tqdm import trange

import torchdec

# Each model's widths, its batch and its steps.
MODELS = {"16-32-10": ((16, 32, 10), 8, 8000), "784-1024-1024-10": (WIDTHS, 256, 300)}


def measure(widths: tuple[int, ...], batch: int, steps: int) -> tuple[float, float]:
    """The ms of a step, and of the monitor's part in it."""
    model = mlp(*widths)
    optimizer = torchdec.DecentralizedSTM(model, **SETTINGS)
    monitor, spent = torchdec.Monitor(optimizer, shared_folder()), 0.0
    x, y = torch.randn(batch, widths[0]), torch.randint(10, (batch,))
    start = time.perf_counter()
    for _ in trange(steps, disable=optimizer.network.nodes != [0], leave=False):
        optimizer.zero_grad()
        (loss := torch.nn.functional.cross_entropy(model(x), y)).backward()
        before = monitor._cost
        optimizer.step()
        # Two runs would differ by more noise than there is to measure, so its parts are timed.
        spent += monitor._cost - before - time.perf_counter()
        monitor.log(loss, batch)
        spent += time.perf_counter()
    return 1000 * (time.perf_counter() - start) / steps, 1000 * spent / steps


def main() -> None:
    if shared_folder():
        hand_back({name: measure(*setting) for name, setting in MODELS.items()})
        return
    with hosts(2, None) as cluster:
        times = cluster.run(sys.argv)
    rows = [[name, f"{step:.2f}", f"{own:.3f}"] for name, (step, own) in times.items()]
    report.table(["MLP", "ms a step", "of which the monitor"], rows)
    shares = {name: 100 * own / step for name, (step, own) in times.items()}
    report.verdict({f"{name}: {s:.1f}% of a step, for 3": s < 3 for name, s in shares.items()})


if __name__ == "__main__":
    main()
