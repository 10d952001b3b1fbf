"""Ranks that stay connected agree, in whatever order notices come and whichever edges fail."""

import json
import random
from collections import deque
from itertools import combinations

import networkx as nx
import pytest

from torchdec.coordination import Coordinator, Membership, usable_edges

SCHEDULES = 1000


class Job:
    """Coordinators on queues. A rank's program is a generator, which yields what it waits for."""

    def __init__(self, seed, program):
        self.draw = draw = random.Random(seed)
        size = draw.randint(2, 6)
        order = draw.sample(range(size), size)
        tree = {tuple(sorted((a, draw.choice(order[:i])))) for i, a in enumerate(order) if i}
        self.graph = sorted(
            tree | {e for e in combinations(range(size), 2) if draw.random() < 0.25}
        )
        self.queues = {arc: deque() for a, b in self.graph for arc in ((a, b), (b, a))}
        self.cut, self.sent, self.risk = set(), 0, draw.choice([0, 0, 0.003, 0.02])
        self.ranks = [
            Coordinator(Membership(rank, size, self.graph, range(size), False), self.sender(rank))
            for rank in range(size)
        ]
        self.results = [[] for _ in self.ranks]
        self.programs = {c.rank: program(c, self.results[c.rank], seed) for c in self.ranks}
        self.awaited = dict.fromkeys(self.programs, lambda: True)

    def sender(self, rank):
        def send(peers, notice):
            for peer in peers:
                if (rank, peer) not in self.cut:
                    self.queues[rank, peer].append(json.dumps(notice))
                    self.sent += 1

        return send

    def fail(self):
        """An edge, or all of a rank's. What is in flight arrives in part, then the loss shows."""
        a, b = self.draw.choice(self.graph)
        edges = [(a, b)] if self.draw.random() < 0.6 else [e for e in self.graph if a in e]
        for arc in {arc for edge in edges for arc in (edge, edge[::-1])} - self.cut:
            self.cut.add(arc)
            kept = list(self.queues[arc])[: self.draw.randint(0, len(self.queues[arc]))]
            self.queues[arc] = deque([*kept, None])

    def run(self):
        ready = set(self.programs)
        while choices := [*sorted(ready), *(arc for arc, queue in self.queues.items() if queue)]:
            if self.draw.random() < self.risk:
                self.fail()
                continue
            rank = choice = self.draw.choice(choices)
            if isinstance(choice, tuple):
                (peer, rank), text = choice, self.queues[choice].popleft()
                if text is None:
                    self.ranks[rank].lose(peer)
                else:
                    assert self.ranks[rank].hear(peer, json.loads(text))
            else:
                self.awaited[rank] = next(self.programs[rank], None)
            waits_for = self.awaited[rank]
            (ready.add if waits_for and waits_for() else ready.discard)(rank)
        assert not any(self.awaited.values()), "a rank hangs"
        return self

    def parts(self):
        graph = nx.empty_graph(len(self.ranks))
        graph.add_edges_from(edge for edge in self.graph if edge not in self.cut)
        return [sorted(part) for part in nx.connected_components(graph)]


def at_any_time():
    return True


def gather(coordinator, value):
    coordinator.vote("gather", value)
    yield lambda: coordinator.is_complete("gather")
    return coordinator.conclude("gather")


def gathers(coordinator, results, seed):
    for number in range(3):
        ballots = yield from gather(coordinator, [number, coordinator.rank])
        coordinator.membership.narrow(usable_edges(ballots))
        results.append((ballots, coordinator.membership.view))


def test_a_gather_gives_the_same_ballots_and_the_same_view():
    for seed in range(SCHEDULES):
        job = Job(seed, gathers).run()
        for part in job.parts():
            for rank in part:
                assert job.results[rank] == job.results[part[0]], seed
                assert job.ranks[rank].membership.reachable() == part, seed
                for number, (ballots, view) in enumerate(job.results[rank]):
                    assert all(ballots[each].value == [number, each] for each in part), seed
                    assert set(part) <= set(view.members) <= set(ballots), seed


def proposed(seed, rank, step):
    common = random.Random(f"{seed} {step}").sample("abc", step % 3)
    return [
        name for name in common if random.Random(f"{seed} {step} {rank} {name}").random() < 0.85
    ]


def proposes(coordinator, results, seed):
    for step in range(1, 6):
        coordinator.begin_step(0, proposals := proposed(seed, coordinator.rank, step))
        yield (lambda: coordinator.granted() is not None) if proposals else at_any_time
        results.append(coordinator.granted() if proposals else set())


def test_a_proposal_passes_if_all_make_it_in_one_step():
    passed = 0
    for seed in range(SCHEDULES):
        job = Job(seed, proposes).run()
        for part in job.parts():
            for step, granted in enumerate(job.results[part[0]], start=1):
                assert all(job.results[rank][step - 1] == granted for rank in part), seed
                made = [set(proposed(seed, rank, step)) for rank in range(len(job.ranks))]
                # A lost rank's ballot may or may not have got through.
                assert set.intersection(*made) <= granted, seed
                assert granted <= set.intersection(*(made[rank] for rank in part)), seed
                passed += bool(granted)
    assert passed > SCHEDULES


def shard(seed, rank, epoch):
    return random.Random(f"{seed} {rank} {epoch}").randrange(4)


def waits_in_barriers(coordinator, results, seed):
    for epoch in range(2):
        for _ in range(shard(seed, coordinator.rank, epoch)):
            coordinator.begin_step(0, [])
            yield at_any_time
        coordinator.vote("barrier", epoch)
        while not coordinator.is_complete("barrier") or coordinator.lagging:
            yield lambda: coordinator.is_complete("barrier") or coordinator.lagging
            if coordinator.lagging:
                coordinator.begin_step(0, [])
        results.append((coordinator.steps, coordinator.conclude("barrier")))


def test_ranks_leave_a_barrier_after_the_steps_of_the_longest_shard():
    for seed in range(SCHEDULES):
        job = Job(seed, waits_in_barriers).run()
        for part in job.parts():
            assert all(job.results[rank] == job.results[part[0]] for rank in part), seed
        if not job.cut:
            longest = [max(shard(seed, c.rank, epoch) for c in job.ranks) for epoch in range(2)]
            assert [steps for steps, _ in job.results[0]] == [longest[0], sum(longest)], seed


def reconfigures(coordinator, results, seed):
    for generation in range(1, 3):
        coordinator.begin_step(0, ["reconfigure"])
        yield lambda: coordinator.granted() is not None
        coordinator.begin_generation([])
        ballots = yield from gather(coordinator, generation)
        coordinator.membership.begin(generation, usable_edges(ballots))
        results.append((coordinator.membership.view, {ballot.value for ballot in ballots.values()}))


def test_no_notice_counts_in_another_generation():
    for seed in range(SCHEDULES):
        job = Job(seed, reconfigures).run()
        for part in job.parts():
            for rank in part:
                assert job.results[rank] == job.results[part[0]], seed
                assert [values for _, values in job.results[rank]] == [{1}, {2}], seed
                assert job.ranks[rank].membership.reachable() == part, seed


def test_a_plain_step_sends_nothing():
    def steps(coordinator, results, seed):
        for _ in range(20):
            coordinator.begin_step(0, [])
            yield at_any_time

    job = Job(0, steps)
    job.risk = 0
    assert job.run().sent == 0


@pytest.mark.parametrize(
    ("links", "bridges"),
    [
        ([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)], []),
        ([(0, 1), (0, 2), (0, 3), (1, 3), (2, 3)], [(0, 2)]),
        ([(0, 2), (0, 3), (2, 3)], [(0, 2)]),
    ],
)
def test_only_the_bridges_that_hold_a_path_together_are_kept(links, bridges):
    membership = Membership(0, 4, [(0, 1), (1, 2), (2, 3)], range(4), bridging=True)
    membership.begin(1, links)
    assert membership.bridges == bridges
