"""Seeded losses, returns and splits in memory: each job is whole again, and agrees all along."""

import random
from collections import Counter, defaultdict

import memory
import pytest
import torch
from ranks import Failure

import torchdec
from torchdec import Int8, Outer, TreeAverage
from torchdec.network import communicator_of, members_of
from torchdec.transport import Purpose

pytestmark = pytest.mark.filterwarnings("ignore:the graph has split")
TIMEOUT, STEP, FIRST_FAULT = 4.0, 0.4, 1.5


class Storm:
    """A few faults, each of which ends. Ranks train until all have been together for a while."""

    def __init__(self, seed, program):
        draw = random.Random(seed)
        self.size, self.program = draw.randint(2, 5), program
        self.connecting = {"topology": draw.choice(["ring", "path", "one-peer", "star"])}
        self.connecting["bridge"] = draw.random() < 0.3
        self.world = world = memory.World(self.size, self.work, seed, draw.choice([0.01, 0.3]))
        self.calm, self.over, self.done, self.kinds = [0] * self.size, 0.0, False, Counter()
        # Someone must keep the job's state.
        mortal = draw.sample(range(self.size), self.size - 1)
        for _ in range(draw.randint(1, 3)):
            start, length = FIRST_FAULT + 4 * draw.random(), draw.choice([0.1, 1, 1.5 * TIMEOUT])
            a, b = draw.sample(range(self.size), 2)
            kind = draw.choice(["kill", "freeze", "split"] if a in mortal else ["freeze", "split"])
            mortal = [rank for rank in mortal if (rank, kind) != (a, "kill")]
            begin, end = {
                "kill": (lambda a=a: world.kill(a), lambda a=a: world.start(a)),
                "freeze": (lambda a=a: world.freeze(a), lambda a=a: world.wake(a)),
                "split": [lambda a=a, b=b, up=up: world.set_link(a, b, up) for up in (False, True)],
            }[kind]
            world.at(start, begin), world.at(start + length, end)
            self.over = max(self.over, start + length)

    def work(self, rank):
        while True:
            network = torchdec.connect(**self.connecting, timeout=TIMEOUT, on_failure="continue")
            self.calm[rank] = 0
            try:
                return self.program(self, network)
            except RuntimeError as error:
                # It came while its neighbours were struck, and is started again.
                if "no neighbour took it in" not in str(error):
                    raise
                self.world.at(0, lambda: self.world.start(rank))
                self.world.kill(rank)

    def goes_on(self, network):
        """Call it once in each step."""
        self.world.sleep(STEP * (0.5 + self.world.draw.random()))
        whole = communicator_of(network).intact and self.world.time > self.over
        self.calm[network.nodes[0]] = self.calm[network.nodes[0]] + 1 if whole else 0
        self.done |= min(self.calm) >= 3 and self.world.time > self.over + 1.2 * TIMEOUT
        return not self.done

    def run(self):
        results = self.world.run(limit=200)
        assert not [result.trace for result in results if isinstance(result, Failure)]
        return results


class Counting:
    """The least that takes part in a job: it counts steps, and hands its count over."""

    def __init__(self, storm, network):
        self.comm, members, self.steps = communicator_of(network), members_of(network), 0
        members.reconfiguration.join()
        self.member = members.add()
        self.member.offer(Purpose.ROUND, self.step)
        self.member.enrol(self)
        self.seen = storm.seen

    def end_rounds(self):
        pass

    def give(self):
        return self.steps

    def take(self, handover):
        self.steps = self.steps if handover.state is None else handover.state

    def step(self):
        with self.member.stepping([]):
            self.steps += 1
            steps = self.comm.gather(self.steps, int, None)
            view = self.comm.membership.view
            assert {steps[rank] for rank in view.members} == {self.steps}
            self.seen[self.steps].append(view)


def counts(storm, network):
    job = Counting(storm, network)
    while storm.goes_on(network):
        job.step()
    job.member.barrier(Purpose.AVERAGE, 1, None)
    view = job.comm.membership.view
    job.comm.gather()
    return job.steps, view


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 1000, 250))
def test_a_job_takes_its_ranks_back_at_one_step(first):
    reconfigured = split = 0
    for seed in range(first, first + 250):
        (storm := Storm(seed, counts)).seen = defaultdict(list)
        (steps, view), *others = storm.run()
        assert others == [(steps, view)] * (storm.size - 1), seed
        assert view.members == list(range(storm.size)), seed
        reconfigured += view.generation > 0
        split += any(len({tuple(v.members) for v in views}) > 1 for views in storm.seen.values())
    assert reconfigured > 125
    assert split > 50


OPTIONS = {
    "gossip": {},
    "Int8": {"compressor": Int8(), "overlap": False},
    "outer steps": {"outer": Outer(0.9, 0.3), "local_steps": 2, "fragments": 2},
    "traffic": {"traffic": 1 / 3, "tracking": True},
    "late means": {"consensus": TreeAverage(), "local_steps": 3, "fragments": 3, "delay": 2},
    "asynchronous": {"asynchronous": True, "compressor": Int8()},
}


def trains(storm, network):
    rank, x = network.nodes[0], torch.zeros(60, requires_grad=True)
    optimizer = torchdec.DecentralizedSTM([x], 0.2, 0.3, network=network, **storm.options)
    while storm.goes_on(network):
        x.grad = x.detach() - rank
        optimizer.step()
        # All entries move alike, so a torn message would show.
        assert x.max() - x.min() < 0.02 or storm.options.get("fragments")
        assert -1 <= x.min() <= x.max() <= storm.size
        if optimizer.steps % 5 == 0 and not storm.options.get("asynchronous"):
            with optimizer.averaged():
                pass
    with optimizer.averaged():
        mean, reachable = x.detach().clone(), network.reachable
    return mean, x.detach(), reachable


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_training_outlives_them(name):
    for seed in range(25):
        (storm := Storm(f"{name} {seed}", trains)).options = OPTIONS[name]
        means, own, reachable = zip(*storm.run(), strict=True)
        assert reachable == (list(range(storm.size)),) * storm.size, seed
        assert all(torch.equal(mean, means[0]) for mean in means), seed
        torch.testing.assert_close(means[0], torch.stack(own).mean(dim=0))


def is_paused(rank):
    """As when the machine of both ranks is suspended, while one waits for the other."""
    x, world = torch.zeros(3, requires_grad=True), memory.world()
    network = torchdec.connect(timeout=TIMEOUT)
    optimizer = torchdec.DecentralizedSTM([x], 0.1, network=network, overlap=False)
    world.at(world.time + 1, lambda: world.freeze(rank))
    world.at(world.time + 3 * TIMEOUT + rank, lambda: world.wake(rank))
    world.sleep(2 * rank)
    optimizer.step()
    return world.time


def test_a_rank_blames_no_one_for_the_time_that_it_was_frozen_itself():
    assert min(memory.run(2, is_paused)) > 3 * TIMEOUT
