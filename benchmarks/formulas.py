"""The manual's formulas for a node's bytes and a step's time, beside what the links carry.

sudo python benchmarks/formulas.py

`peak_memory.py` does the same for memory and files.
"""

import statistics
import sys
import time
from collections.abc import Callable

import report
import torch.distributed as dist
from hosts import hand_back, hosts, sent_bytes, shared_folder
from long_links import FLOOR, Case, Model, adamw, network, stepper, timed

import torchdec

# In the first, a mean hides behind a step. Then the round trip sets the pace, and then the rate.
CASES = [Case(4, 50, 0.1), Case(4, 50, 0.4), Case(4, 4, 0.05)]
SHARE, STEPS, TOLERANCE = 1 / 30, 12, 0.2


def measured(job: Callable[[], None], times: int, lead_in: int) -> tuple[float, float]:
    """The median call's seconds, and the bytes that leave this host, with TCP's and IP's.

    The median leaves out the pause in which a job finds out why it is slow.
    """
    timed(job, lead_in)
    seconds, sizes = [], []
    for _ in range(times):
        start, before = time.perf_counter(), sent_bytes()
        job()
        seconds.append(time.perf_counter() - start)
        sizes.append(sent_bytes() - before)
    return statistics.median(seconds), statistics.median(sizes)


def on_a_rank(case: Case) -> dict[str, float]:
    dist.init_process_group("gloo")
    with stepper(FLOOR, case.width) as step:
        results = {"compute": timed(step, 4, 1)}
    with stepper("traffic=1/30, raise", case.width) as step:
        results["seconds a step"], results["bytes a step"] = measured(step, STEPS, 4)
    optimizer = torchdec.Decentralized(adamw(Model(case.width)), network=network("raise"))

    def average() -> None:
        with optimizer.averaged():
            pass

    if case is CASES[0]:
        results["bytes in averaged()"] = measured(average, 3, 1)[1]
    return results


def formulas(case: Case, compute: float) -> dict[str, float]:
    whole = 8 * case.width * (case.ranks - 1) / case.ranks
    travel = case.round_trip + SHARE * whole / (case.megabits * 1e6 / 8)
    sizes = {"bytes a step": SHARE * whole, "bytes in averaged()": whole}
    return {"seconds a step": max(compute, travel)} | sizes


def main() -> None:
    if shared_folder():
        return hand_back(on_a_rank(CASES[int(sys.argv[1])]))
    rows, targets = [], {}
    for index, case in enumerate(CASES):
        with hosts(case.ranks, case.megabits, case.round_trip) as cluster:
            results = cluster.run([sys.argv[0], str(index)])
        link = f"{case.megabits} Mbit/s, {1000 * case.round_trip:.0f} ms"
        expected = formulas(case, results.pop("compute"))
        for name, value in results.items():
            rows.append([link, name, f"{expected[name]:.3g}", f"{value:.3g}"])
            ratio = value / expected[name]
            targets[f"{link}: {name}, {ratio:.2f} of the formula's"] = abs(ratio - 1) < TOLERANCE
    report.table(["link", "", "formula", "measured"], rows)
    return report.verdict(targets)


if __name__ == "__main__":
    main()
