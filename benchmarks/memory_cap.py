"""Fine-tune GPT-2 on two sites under a cap on memory: evaluate, save, kill one, and bring it back.

python benchmarks/memory_cap.py

A rank whose resident memory has ever passed the cap is killed, as the kernel would kill it.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import report
import torch
from hosts import Hosts, Sites, free_port, shared_folder
from texts import corpus
from transformers import AutoModelForCausalLM, AutoTokenizer, logging

import torchdec

MODEL, CONTEXT, STEPS = "openai-community/gpt2", 64, 8


def token_rows(codes: torch.Tensor) -> torch.Tensor:
    text = bytes((codes[:, :20_000].flatten() + ord(" ")).tolist()).decode()
    tokens = AutoTokenizer.from_pretrained(MODEL)(text).input_ids
    return torch.tensor(tokens).unfold(0, CONTEXT, CONTEXT)


def on_a_site(folder: Path) -> None:
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    rows, held_out = map(token_rows, corpus())
    model = AutoModelForCausalLM.from_pretrained(MODEL)
    network = torchdec.connect(on_failure="continue", timeout=300)
    adamw = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
    optimizer = torchdec.Decentralized(adamw, model=model, network=network, traffic=1 / 100)
    (node,) = network.nodes
    checkpoints = torchdec.Checkpoints(folder / f"site {node}", optimizer, model=model)
    torch.manual_seed(node + (start := checkpoints.restore()))

    def train(steps: int) -> None:
        for _ in range(steps):
            batch = rows[torch.randint(len(rows), (2,))]
            optimizer.zero_grad()
            model.train()(batch, labels=batch).loss.backward()
            optimizer.step()

    @torch.no_grad()
    def evaluate(when: str) -> None:
        with optimizer.averaged():
            parts = held_out[:: len(held_out) // 8][:8].split(2)
            loss = sum(model.eval()(part, labels=part).loss for part in parts) / len(parts)
        (folder / f"loss {when} {node}").write_text(f"{loss:.4f}")

    if not start:
        evaluate("at first")
        train(STEPS)
        evaluate("before the kill")
        checkpoints.save()
        if node == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        train(2)
        while len(network.reachable) < 2:
            train(1)
    train(STEPS)
    evaluate("at last")
    checkpoints.save()


def peak_gb(process: subprocess.Popen) -> float:
    found = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e9 if found else 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cap", type=float, default=4.5, help="in GB")
    cap = parser.parse_args().cap
    if folder := shared_folder():
        on_a_site(folder)
        return
    sites, port, peaks = Sites.on(Hosts(2)), free_port(), dict[str, float]()
    with tempfile.TemporaryDirectory() as name:

        def start(node: int) -> subprocess.Popen:
            place = sites.environment(node, port) | {"BENCHMARK_FOLDER": name}
            return subprocess.Popen([sys.executable, __file__], env=os.environ | place)

        lives = {"site 0": start(0), "site 1": start(1)}
        try:
            while running := {life: p for life, p in lives.items() if p.poll() is None}:
                for life, process in running.items():
                    peaks[life] = max(peaks.get(life, 0), peak_gb(process))
                    if peaks[life] > cap:
                        raise SystemExit(f"{life} took {peaks[life]:.2f} GB, over the cap.")
                if "site 1" not in running and len(lives) == 2:
                    lives["site 1, returned"] = start(1)
                if any(p.returncode for life, p in lives.items() if life != "site 1"):
                    raise SystemExit("a site has failed.")
                time.sleep(0.05)
        finally:
            for process in lives.values():
                process.kill()
        losses = {f.name[5:]: float(f.read_text()) for f in sorted(Path(name).glob("loss *"))}
    report.table(["process", "peak GB"], [[life, f"{gb:.2f}"] for life, gb in peaks.items()])
    report.table(["when, and site", "held-out loss"], list(map(list, losses.items())))
    learnt = losses["at last 0"] == losses["at last 1"] < losses["at first 0"]
    report.verdict({"both sites end with one model, which has learnt": learnt})


if __name__ == "__main__":
    main()
