"""One job that is struck by trial after trial of faults, and must be whole again after each."""

import ctypes
import json
import logging
import os
import random
import re
import select
import signal
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from hosts import Hosts, cut_off, free_port
from images import Images
from supervisor import FORK, Supervisor

import torchdec
from torchdec.checkpoints.files import files_in
from torchdec.network.reconfiguration import Reconfiguration

RANKS, TIMEOUT = 4, 1.5
_PR_SET_PDEATHSIG = 1
# A trial ends once all ranks have taken so many steps together. After so many seconds it has hung.
CALM_STEPS, DEADLINE = 12, 60.0
MOMENTS = ("any time", "save()", "averaged()", "a return")
# For each job, the arguments of `connect` and those of the optimizer.
JOBS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "one-peer": ({"topology": "one-peer"}, {}),
    "path with bridges, Int8": (
        {"topology": "path", "bridge": True, "min_nodes": RANKS},
        {"compressor": torchdec.Int8()},
    ),
    "ring, traffic=1/3": ({"topology": "ring", "secret": "storm"}, {"traffic": 1 / 3}),
    "ring, asynchronous": ({"topology": "ring", "min_nodes": RANKS}, {"asynchronous": True}),
}
# The same for sites, and which of them listen. In namespaces, every other site has two ranks.
SITE_JOBS = {
    "sites, one-peer through the hub": ({"topology": "one-peer"}, {}, [0]),
    "sites, star, traffic=1/3": ({"topology": "star"}, {"traffic": 1 / 3}, [0]),
    "sites, ring, two listen, Int8": (
        {"topology": "ring"},
        {"compressor": torchdec.Int8()},
        [0, 2],
    ),
}
# A rank that is started while the others are struck may give up, and is then started again.
TURNED_AWAY = re.compile(
    "no one answered|took it in|the rendezvous|did not call|cannot listen"
    "|has waited for (the job|its links)|two sites have"
)


class Fault(NamedTuple):
    """It strikes `victim`, or its link to `peer`, once that rank is at that moment."""

    kind: str
    victim: int
    peer: int
    moment: str
    delay: float
    length: float


def draw(seed: int) -> list[Fault]:
    """Up to three faults at once. One inside a return comes after a kill has been mended."""
    rng, faults = random.Random(seed), []
    for victim in rng.sample(range(RANKS), rng.choice([1, 1, 2, 2, 3])):
        kind = rng.choice(["kill", "kill", "freeze", "cut"])
        moment = rng.choice(MOMENTS if any(f.kind == "kill" for f in faults) else MOMENTS[:3])
        peer, length = (victim + rng.choice([-1, 1])) % RANKS, rng.uniform(0, 0.3)
        # Most freezes and cuts outlast the timeout.
        length += 0 if kind == "kill" else rng.choice([0.3, 1, 1, 1]) * TIMEOUT
        faults.append(Fault(kind, victim, peer, moment, rng.expovariate(300), length))
    return faults


class Storm:
    """Attributes: `flaws`, all that has gone wrong; and `counts`, of the faults so far."""

    def __init__(self, hosts: Hosts, job: str, data: Images) -> None:
        self._hosts, self._job, self._data = hosts, job, data
        self.flaws: list[str] = []
        self.counts: Counter[tuple[str, str]] = Counter()
        # By rank: the moment to tell of, the peer to cut off, and the calm steps in this trial.
        self._armed, self._cuts, self._calm = (FORK.RawArray("i", [-1] * RANKS) for _ in "abc")
        self._trial = FORK.RawValue("i", 0)
        self._listening, self._telling = os.pipe()

    def run(self, seeds: Iterable[int]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            self._folder = Path(folder)
            with Supervisor(self._hosts, self._work) as self._ranks:
                self._calm_down("the start")
                for seed in seeds:
                    known = len(self.flaws)
                    self._strike(faults := draw(seed))
                    self._check_checkpoints()
                    hung = not self._calm_down(f"trial {seed}")
                    self.flaws += [f"in trial {seed}: {faults}"] * (len(self.flaws) > known)
                    if hung:
                        break
            self._check_checkpoints()
            self._check_means()

    def _strike(self, faults: list[Fault]) -> None:
        mends: list[tuple[float, Callable[[], Any]]] = []

        def mend_what_is_due() -> None:
            for mend in sorted(mends, key=lambda mend: mend[0]):
                if mend[0] <= time.monotonic():
                    mends.remove(mend)
                    mend[1]()

        for fault in faults:
            self._armed[fault.victim] = MOMENTS.index(fault.moment)
            deadline, hit = time.monotonic() + TIMEOUT, False
            while not hit and time.monotonic() < deadline:
                mend_what_is_due()
                ready = select.select([self._listening], [], [], 0.01)[0]
                hit = bool(ready) and fault.victim in os.read(self._listening, 99)
            self._armed[fault.victim] = -1
            time.sleep(fault.delay)
            mends.append((time.monotonic() + fault.length, self._inflict(fault)))
            self.counts[fault.kind, fault.moment if hit else MOMENTS[0]] += 1
        while mends:
            time.sleep(0.01)
            mend_what_is_due()

    def _inflict(self, fault: Fault) -> Callable[[], Any]:
        """Returns what mends it."""
        ranks, victim = self._ranks, fault.victim
        if fault.kind == "kill":
            ranks.kill(victim)
            return lambda: ranks.start(victim)
        if fault.kind == "freeze":
            ranks.send(victim, signal.SIGSTOP)
            return lambda: ranks.send(victim, signal.SIGCONT)
        stack = ExitStack()
        if self._hosts.namespaces:
            stack.enter_context(cut_off(fault.peer, self._hosts.namespaces[victim]))
        else:
            self._cuts[victim] = fault.peer
        return stack.close

    def _calm_down(self, name: str) -> bool:
        self._trial.value += 1
        deadline = time.monotonic() + DEADLINE
        while min(self._calm) < 1000 * self._trial.value + CALM_STEPS:
            for rank, code in self._ranks.ended().items():
                self.flaws += [f"rank {rank} ended with the code {code}"] * (code != 0)
                self._ranks.start(rank)
            if time.monotonic() > deadline:
                log = "\n".join((self._folder / "log").read_text().splitlines()[-40:])
                self.flaws.append(f"the job hung after {name}. Its log ends:\n{log}")
                break
            time.sleep(0.02)
        for path in self._folder.glob("flaw-*"):
            self.flaws.append(path.read_text())
            path.unlink()
        return time.monotonic() <= deadline

    def _check_checkpoints(self) -> None:
        """Some step must be whole on all ranks' disks. They rotate while we look."""
        disks = [self._folder / f"disk{rank}" for rank in range(RANKS)]
        for _ in range(20):
            files = [{file.step: disk / file.name for file in files_in(disk)} for disk in disks]
            common = set.intersection(*map(set, files))
            if common and all(_is_whole(paths[max(common)]) for paths in files):
                return
        self.flaws.append(f"no checkpoint is on all disks: {list(map(sorted, files))}")

    def _check_means(self) -> None:
        calls = defaultdict(list)
        for path in self._folder.glob("means-*"):
            for line in path.read_text().split("\n")[:-1]:
                *call, weight, own, mean = json.loads(line)
                calls[json.dumps(call)].append((weight, own, mean))
        whole = [list(zip(*ranks, strict=True)) for ranks in calls.values() if len(ranks) == RANKS]
        self.counts["means", "checked"] = len(whole)
        for weights, owns, means in whole:
            if len(set(means)) > 1 or not abs(np.average(owns, weights=weights) - means[0]) < 1e-2:
                self.flaws.append(f"averaged() gave {means} for {owns}")

    def _work(self, rank: int) -> None:
        warnings.simplefilter("ignore")
        logging.basicConfig(filename=self._folder / "log", format="%(created).2f %(message).250s")
        self._seed, self._leads = os.getpid(), True
        if doubled := self._job in SITE_JOBS and self._hosts.namespaces and rank % 2:
            self._leads = _add_a_rank()
        try:
            self._train(rank)
        except Exception as error:
            # While a site's first rank is frozen, its second gives up, and so ends the site.
            inside = doubled and re.search("inside node|did not answer|gloo", str(error))
            if self._leads and not (inside or TURNED_AWAY.search(str(error))):
                (draft := self._folder / f"draft-{rank}").write_text(traceback.format_exc())
                draft.replace(self._folder / f"flaw-{os.getpid()}")
        os._exit(0)

    def _reach(self, rank: int, moment: str) -> None:
        if self._leads and self._armed[rank] == MOMENTS.index(moment):
            self._armed[rank] = -1
            os.write(self._telling, bytes([rank]))

    def _train(self, rank: int) -> None:
        reconfigure, data = Reconfiguration.run, self._data
        Reconfiguration.run = lambda it: (self._reach(rank, "a return"), reconfigure(it))
        connecting, options = (JOBS | SITE_JOBS)[self._job][:2]
        network = torchdec.connect(**connecting, timeout=TIMEOUT, on_failure="continue")
        transport = network._comm.transport
        torch.manual_seed(self._seed)
        model = torch.nn.Linear(data.x.shape[1], 10)
        # The two ends of every message move by the same fresh number, so a torn one would show.
        first, filler, last = (torch.zeros(n, requires_grad=True) for n in (256, 140_000, 256))
        params = [first, *model.parameters(), filler, last]
        optimizer = torchdec.DecentralizedSTM(params, lr=0.01, network=network, **options)
        checkpoints = torchdec.Checkpoints(self._folder / f"disk{rank}", optimizer)
        checkpoints.restore()

        def checksum() -> float:
            return sum(param.detach().double().sum().item() for param in params)

        while True:
            self._reach(rank, "any time")
            if self._leads and (peer := self._cuts[rank]) >= 0:
                self._cuts[rank] = -1
                if peer in transport.peers:
                    transport.links[peer].cut()
            trial, batch = 1000 * self._trial.value, torch.randint(len(data.y), (16,))
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(data.x[batch]), data.y[batch]).backward()
            mark = torch.randn(())
            for end in (first, last):
                end.data.mul_(0.9).add_(mark)
            optimizer.step()
            if not (first - last).abs().max() < 0.15:
                raise AssertionError(f"rank {rank} has mixed a torn message")
            if optimizer.steps % 8 == 0:
                self._reach(rank, "save()")
                checkpoints.save()
            if optimizer.steps % 8 == 4:
                self._reach(rank, "averaged()")
                with optimizer.averaged():
                    generation = transport.membership.view.generation
                    call, mean = [generation, transport.coordinator._collectives], checksum()
                name = "means" if self._leads else "unread"
                with (self._folder / f"{name}-{os.getpid()}").open("a") as file:
                    own = [network.reachable, network._comm.site.size, checksum()]
                    file.write(json.dumps([*call, *own, mean]) + "\n")
            calm = max(self._calm[rank], trial) + 1 if network._comm.intact else trial
            if self._leads:
                self._calm[rank] = min(calm, trial + CALM_STEPS)
            time.sleep(0.01)


def _add_a_rank() -> bool:
    """Fork a second rank of this site, which dies with the first. Returns whether this is that."""
    os.environ.update(WORLD_SIZE="2", MASTER_PORT=str(free_port()))
    if first := bool(os.fork()):
        return first
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.environ["RANK"] = "1"
    return first


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile):
        return False
