"""How long a killed rank takes to be back in training, and how long the others stand still.

sudo python benchmarks/recovery.py
"""

import argparse
import logging
import os
import statistics
import time
from collections.abc import Callable
from datetime import timedelta
from functools import partial

import report
import torch
import torch.distributed as dist
import torchft
from contenders import SETTINGS, WIDTHS, mlp, sgd
from hosts import Hosts, hosts
from supervisor import FORK, Supervisor
from torch import nn
from torchft.checkpointing import HTTPTransport
from torchft.coordination import LighthouseServer

import torchdec

RANKS, BATCH, LIGHTHOUSE_PORT = 4, 32, 29510
# The state is the parameters and their momentum.
STATE_BITS = 2 * 32 * sum(p.numel() for p in mlp(*WIDTHS).parameters())
# Takes one step, given a function for forward and backward, and returns the job's steps.
Step = Callable[[Callable[[], None]], int]
Join = Callable[[nn.Module], Step]


def join_torchdec(model: nn.Module) -> Step:
    network = torchdec.connect(on_failure="continue", timeout=60)
    optimizer = torchdec.DecentralizedSTM(model, **SETTINGS, network=network)

    def step(backward: Callable[[], None]) -> int:
        optimizer.zero_grad()
        backward()
        optimizer.step()
        return optimizer.steps

    return step


def join_torchft(model: nn.Module, heartbeat: float) -> Step:
    """Each rank is a replica. Rank 0 has the lighthouse, and is never killed.

    The gradients go in one all-reduce, since its DDP wrapper fails an assertion after a loss.
    """
    rank, host, inner = os.environ["RANK"], os.environ["BENCHMARK_ADDRESS"], sgd(model.parameters())
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # It logs every step, whatever the level.
    if rank == "0":
        # A shorter wait for stragglers than 1000 ms drops a healthy replica in every step.
        model.lighthouse = LighthouseServer(
            f"{host}:{LIGHTHOUSE_PORT}", 2, 1000, 10, heartbeat_timeout_ms=round(1000 * heartbeat)
        )
    model.store = dist.TCPStore(host, 0, is_master=True, wait_for_workers=False)
    transport = HTTPTransport(timedelta(seconds=60), num_chunks=0)
    port = transport._server.socket.getsockname()[1]
    transport.address = lambda: f"http://{host}:{port}/checkpoint/"  # The hosts share one name.
    manager = torchft.Manager(
        torchft.ProcessGroupGloo(timedelta(seconds=10)),
        lambda state: (model.load_state_dict(state[0]), inner.load_state_dict(state[1])),
        lambda: [model.state_dict(), inner.state_dict()],
        min_replica_size=2,
        rank=0,
        world_size=1,
        store_addr=host,
        store_port=model.store.port,
        lighthouse_addr=f"http://{os.environ['MASTER_ADDR']}:{LIGHTHOUSE_PORT}",
        replica_id=rank,
        hostname=host,
        checkpoint_transport=transport,
    )
    params, optimizer = list(model.parameters()), torchft.Optimizer(manager, inner)
    gradient = torch.zeros(sum(sizes := [p.numel() for p in params]))

    def step(backward: Callable[[], None]) -> int:
        optimizer.zero_grad()
        gradient.zero_()
        for param, part in zip(params, gradient.split(sizes), strict=True):
            param.grad = part.view_as(param)
        backward()
        manager.allreduce(gradient).wait()
        optimizer.step()
        return manager.current_step()

    return step


JOINS: dict[str, Join] = {
    "torchdec": join_torchdec,
    "torchft | heartbeat 5 s": partial(join_torchft, heartbeat=5),
    "torchft | heartbeat 0.5 s": partial(join_torchft, heartbeat=0.5),
}


class Board:
    """By rank: its steps, the seconds from joining to its first, and its longest step."""

    def __init__(self) -> None:
        self.steps, self.entry, self.pause = (FORK.RawArray("d", RANKS) for _ in range(3))


def train(join: Join, board: Board, rank: int) -> None:
    logging.disable()
    model, x, y = mlp(*WIDTHS), torch.randn(BATCH, WIDTHS[0]), torch.randint(10, (BATCH,))
    began = last = time.monotonic()
    step, known = join(model), 0
    while True:
        if (steps := step(lambda: nn.functional.cross_entropy(model(x), y).backward())) > known:
            known, now = steps, time.monotonic()
            board.entry[rank] = board.entry[rank] or now - began
            board.steps[rank], board.pause[rank] = known, max(board.pause[rank], now - last)
            last = now


def measure(cluster: Hosts, join: Join, kills: int) -> list[float]:
    """A row of the table. All but its last entry are medians."""
    board, rows = Board(), []

    def rank_0s_longest_step(among: list[int]) -> float:
        goal, board.pause[0], deadline = board.steps[0] + 5, 0, time.monotonic() + 120
        while min(board.steps[rank] for rank in among) < goal:
            if time.monotonic() > deadline:
                raise SystemExit("the job has hung.")
            if not all(board.entry[rank] for rank in among):
                goal = board.steps[0] + 5
            time.sleep(0.01)
        return board.pause[0]

    everyone = list(range(RANKS))
    with Supervisor(cluster, partial(train, join, board)) as ranks:
        rank_0s_longest_step(everyone)
        for victim in (1 + i % (RANKS - 1) for i in range(kills)):
            usual = rank_0s_longest_step(everyone)
            ranks.kill(victim)
            loss, board.entry[victim] = rank_0s_longest_step([0]), 0
            ranks.start(victim)
            rows.append([usual, loss, rank_0s_longest_step(everyone), board.entry[victim]])
    return [*map(statistics.median, zip(*rows, strict=True)), max(row[-1] for row in rows)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--megabits", type=float, default=200)
    parser.add_argument("--kills", type=int, default=5)
    args = parser.parse_args()
    with hosts(RANKS, args.megabits) as cluster:
        results = {name: measure(cluster, join, args.kills) for name, join in JOINS.items()}
    steps = [f"longest step {when}" for when in ("as usual", "after a kill", "in a return")]
    rows = [[name, *(f"{seconds:.2f}" for seconds in row)] for name, row in results.items()]
    report.table(["seconds", *steps, "to be back", "at worst"], rows)
    worst, limit = results["torchdec"][-1], 5 + STATE_BITS / args.megabits / 1e6
    report.verdict({f"a rank is back within {worst:.1f} s, for {limit:.1f}": worst <= limit})


if __name__ == "__main__":
    main()
