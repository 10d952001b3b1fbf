"""A job in one process, on links in memory and by a clock that only moves when all ranks wait.

Each rank is a thread, but one runs at a time, and a seed decides how long each message takes. So a
schedule repeats, and a timeout of minutes costs nothing. Inside, `torchdec.connect` works as usual.
"""

import heapq
import itertools
import math
import os
import random
import sys
import threading
import traceback
from collections import defaultdict, deque
from collections.abc import MutableMapping
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from unittest import mock

from ranks import Failure

from torchdec.coordination import Membership
from torchdec.network import member, members_of
from torchdec.transport import Transport
from torchdec.transport.dialer import Dialer
from torchdec.transport.link import Clock, Link

_here = threading.local()


class Killed(BaseException):
    pass


class MemoryLink(Link):
    """One end. As on gloo, a send ends once it has met its receive, and is read only then."""

    def __init__(self, world, rank, peer):
        self.world, self.rank, self.peer, self.other = world, rank, peer, None
        self._changed, self._on_notice, self._unopened = threading.Event(), None, []
        self._sends, self._receives = defaultdict(deque), defaultdict(deque)
        self._lanes, self._last = defaultdict(deque), defaultdict(float)
        self.round_trip, self._flying = 2 * world.delay, defaultdict(deque)

    @property
    def idle(self):
        return not any(self._lanes.values())

    def open(self, changed, on_notice):
        self._changed, self._on_notice = changed, on_notice
        self.world.at(0, self._read_notices, self.rank)

    def post(self, receives, sends, tag, lane, on_end):
        self._lanes[lane].append(batch := [len(receives) + len(sends), on_end])
        tag = tag, lane
        for data in receives:
            self._receives[tag, len(data)].append((data, batch))
            self._match((tag, len(data)))
        for data in sends:
            self._send(
                "payloads", partial(self.other._arrive, (tag, len(data)), data, batch), len(data)
            )
        self._settle()

    def tell(self, notice):
        self._send("notices", partial(self.other._hear, notice))

    def cut(self):
        self._send("notices", self.other._close)
        self._close()

    def release(self, seconds):
        self.cut()

    def _send(self, kind, arrive, size=0):
        if self.closed == math.inf:
            self._last[kind] = max(self._last[kind], self.world.time + self.world.latency())
            self._last[kind] += size / self.world.rate
            # Faults that overlap release what they have held in another order.
            (flying := self._flying[kind]).append(arrive)
            needs = frozenset((self.rank, self.peer)), self.peer
            self.world.at(self._last[kind], lambda: flying.popleft()(), *needs)

    def _arrive(self, key, data, batch):
        self._sends[key].append((data, batch))
        self._match(key)

    def _match(self, key):
        while self._sends[key] and self._receives[key] and self.closed == math.inf:
            (data, sent), (landing, received) = (
                self._sends[key].popleft(),
                self._receives[key].popleft(),
            )
            landing.copy_(data)
            for end, batch in ((self, received), (self.other, sent)):
                batch[0] -= 1
                end.heard = end.moved = self.world.time
                end._settle()

    def _settle(self):
        for batches in self._lanes.values():
            while batches and not batches[0][0]:
                batches.popleft()[1]()
        self.broken = not self.idle and self.closed < math.inf
        self._changed.set()

    def _hear(self, notice):
        self._unopened.append(notice)
        self._read_notices()

    def _read_notices(self):
        while self._on_notice and self._unopened and self.closed == math.inf:
            self.heard = self.world.time
            if not self._on_notice(self._unopened.pop(0)):
                self.cut()
            self._changed.set()

    def _close(self):
        self.closed = min(self.closed, self.world.time)
        self._settle()


class MemoryDialer(Dialer):
    def __init__(self, world, network, rank, newcomer):
        self.world, self.network, self.rank, self._connecting = world, network, rank, set()
        super().__init__(newcomer)

    def __setattr__(self, name, value):
        super().__setattr__(name, value)
        if name in ("newcomer", "receiving"):  # A real one keeps looking.
            self.world.at(0, self.redial)

    def welcomes(self, other):
        trusted = other.outside or other.rank not in self.distrusted
        free = other.rank in self._wanted - self._connecting and self.world.works(self.rank)
        return free and trusted and not (self.outside and other.outside)

    def redial(self):
        self.want(self._wanted)

    def _dial(self, peer):
        world, other = self.world, self.world.dialers.get((self.network, peer))
        if (
            other
            and self.welcomes(other)
            and other.welcomes(self)
            and world.works(frozenset((self.rank, peer)))
        ):
            for dialer, link in zip((self, other), world.pair(self.rank, peer), strict=True):
                dialer._connecting.add(link.peer)
                world.at(world.time + 3 * world.latency(), partial(dialer._made, link), link.rank)

    def _made(self, link):
        self._connecting.discard(link.peer)
        self._offer(link.peer, link, self.world.time)
        self.redial()


def _taken_lock():
    (lock := threading.Lock()).acquire()
    return lock


def _share_a_core():
    """Waking a thread on another core, or in the middle of this one's turn, is slow."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    with suppress(AttributeError, OSError):
        cores = sorted(os.sched_getaffinity(os.getpid()))
        os.sched_setaffinity(0, [cores[worker % len(cores)]])
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class _Rank:
    def __init__(self, world, rank, function):
        self.rank, self.function, self.baton = rank, function, _taken_lock()
        self.event, self.deadline, self.killed = threading.Event(), world.time, False
        self.networks, self.links, self.kept = [], [], {}
        self.returning = rank in world.ranks
        self.thread = threading.Thread(target=world._live, args=(self,), daemon=True)


class World(Clock):
    """Each rank runs `function(rank)`. A message takes `delay` seconds and up to `jitter` more."""

    def __init__(self, size, function, seed=0, jitter=0.01, delay=0.0, rate=1e7):
        self.delay, self.rate = delay, rate
        self.size, self.function, self.draw, self.jitter = (
            size,
            function,
            random.Random(seed),
            jitter,
        )
        self.time, self.results, self.ranks, self.dialers = 1.0, [None] * size, {}, {}
        self._events, self._order, self._ended = [], itertools.count(), _taken_lock()
        self._blocked, self._first_links = {}, {}
        self._alive, self._over, self._error = [], False, None

    def run(self, absent=(), doomed=(), limit=3600.0):
        """Each rank's result or `Failure`. Those in `doomed` need not end."""
        self._starters, self._doomed, self._limit = (
            set(range(self.size)) - set(absent),
            doomed,
            limit,
        )
        connect = sys.modules["torchdec.network.connect"]
        with (
            mock.patch.object(connect, "rank_and_size", self._rank_and_size),
            mock.patch.object(connect, "open_transport", self._open_transport),
            mock.patch.object(connect, "close_in_the_end", lambda n: _here.rank.networks.append(n)),
            mock.patch.object(member, "_kept", _EachRanksOwn()),
        ):
            for rank in sorted(self._starters):
                self.start(rank)
            self._pass_baton(None)
            self._ended.acquire()
            self._over = True
            waiting = [each.rank for each in self._alive if each.rank not in doomed]
            for each in list(self._alive):
                each.killed = True
                each.baton.release()
                each.thread.join()
        if self._error is not None:
            raise self._error
        traces = [result.trace for result in self.results if isinstance(result, Failure)]
        assert not waiting, f"the ranks {waiting} hang at {self.time:.0f} s. {''.join(traces)}"
        return self.results

    def start(self, rank):
        self.ranks[rank] = each = _Rank(self, rank, self.function)
        self._blocked.pop(rank, None)
        self._alive.append(each)
        each.thread.start()

    def kill(self, rank):
        each = self.ranks[rank]
        each.killed, each.deadline = True, self.time
        self.wake(rank)
        for (_, owner), dialer in self.dialers.items():
            if owner == rank:
                dialer.close()
        for link in each.links:
            link.cut()
        if getattr(_here, "rank", None) is each and not _here.scheduling:
            raise Killed

    def freeze(self, rank):
        self._blocked.setdefault(rank, [])
        if getattr(_here, "rank", None) is self.ranks[rank] and not _here.scheduling:
            self.sleep(0)

    def wake(self, what):
        for action, needs in self._blocked.pop(what, ()):
            self._do(action, needs)
        self._redial()

    def set_link(self, a, b, up):
        """While it is down, it is silent. As with TCP, what was sent meanwhile comes late."""
        link = frozenset((a, b))
        self.wake(link) if up else self._blocked.setdefault(link, [])

    def at(self, time, action, *needs):
        """An action waits while a rank that it `needs` is frozen, or a link is down."""
        heapq.heappush(self._events, (max(time, self.time), next(self._order), action, needs))

    def works(self, what):
        return what not in self._blocked

    def latency(self):
        return self.delay + self.jitter * self.draw.random() ** 3

    def pair(self, a, b):
        ends = MemoryLink(self, a, b), MemoryLink(self, b, a)
        ends[0].other, ends[1].other = ends[::-1]
        for end in ends:
            self.ranks[end.rank].links.append(end)
        return ends

    def now(self):
        return self.time

    def worker(self):
        each = _here.rank

        def submit(job):
            self.at(0, lambda: each.killed or job(), each.rank)

        return SimpleNamespace(submit=submit, stop=lambda seconds: None)

    def sleep(self, seconds):
        self.wait(threading.Event(), seconds)

    def wait(self, event, seconds):
        each = _here.rank
        if not each.killed:
            each.event, each.deadline = event, self.time + seconds
            if self._pass_baton(each) is not each:
                each.baton.acquire()
        if each.killed:
            raise Killed

    def _pass_baton(self, me):
        _here.scheduling = True
        try:
            chosen = self._next()
        except Exception as error:
            chosen, self._error = None, error
        _here.scheduling = False
        if chosen is not me or me is None:
            (self._ended if chosen is None else chosen.baton).release()
        return chosen

    def _next(self):
        """Let things happen until a rank can go on."""
        while any(each.rank not in self._doomed for each in self._alive) or self._events:
            awake = [each for each in self._alive if each.rank not in self._blocked]
            if ready := [e for e in awake if e.deadline <= self.time or e.event.is_set()]:
                return self.draw.choice(ready)
            soonest = min((each.deadline for each in awake), default=math.inf)
            if self._events and self._events[0][0] <= soonest:
                self.time, _, action, needs = heapq.heappop(self._events)
                self._do(action, needs)
            elif soonest > self._limit:
                break
            else:
                self.time = soonest
            if self.time > self._limit:
                break
        return None

    def _do(self, action, needs):
        for what in filter(self._blocked.__contains__, needs):
            return self._blocked[what].append((action, needs))
        return action()

    def _live(self, each):
        _here.rank, _here.world, _here.scheduling = each, self, False
        _share_a_core()
        each.baton.acquire()
        try:
            if not each.killed:
                self._work(each)
        except Killed:
            pass
        except Exception as error:  # at its exit
            self._error = error
        each.kept.clear()
        self._alive.remove(each)
        if not self._over:
            self._pass_baton(each)

    def _work(self, each):
        try:
            result = each.function(each.rank)
        except SystemExit as exit:
            result = Failure(SystemExit, str(exit.code)) if exit.code else None
        except Killed:
            raise
        except BaseException as error:
            result = Failure(type(error), str(error), traceback.format_exc())
        self.results[each.rank] = result
        for network in reversed(each.networks):
            members_of(network).close(patient=not isinstance(result, Failure))

    def _redial(self):
        for dialer in list(self.dialers.values()):
            dialer.redial()

    def _rank_and_size(self, group):
        return _here.rank.rank, self.size

    def _open_transport(self, group, settings):
        each, graph = _here.rank, settings.graphs.possible_edges
        rank, number = each.rank, len(each.networks)
        newcomer = each.returning or rank not in self._starters
        ranks = [rank] if newcomer else self._starters
        membership, links = Membership(rank, self.size, graph, ranks, settings.bridge), {}
        for peer in membership.neighbours(rank, membership.view.edges):
            if (number, rank, peer) not in self._first_links:
                ends = self.pair(rank, peer)
                self._first_links[number, rank, peer], self._first_links[number, peer, rank] = ends
            links[peer] = self._first_links[number, rank, peer]
        dialer = MemoryDialer(self, number, rank, newcomer) if settings.tolerant else None
        if dialer:
            self.dialers[number, rank] = dialer
        transport = Transport(membership, links, settings.timeout, dialer, self)
        if not newcomer:
            transport.dial()
        return transport


class _EachRanksOwn(MutableMapping):
    """Stands for a global dict."""

    def __getitem__(self, key):
        return _here.rank.kept[key]

    def __setitem__(self, key, value):
        _here.rank.kept[key] = value

    def __delitem__(self, key):
        del _here.rank.kept[key]

    def __iter__(self):
        return iter(_here.rank.kept)

    def __len__(self):
        return len(_here.rank.kept)


def world():
    """That of the calling rank."""
    return _here.world


def kill():
    world().kill(_here.rank.rank)


def freeze():
    world().freeze(_here.rank.rank)


def outcomes(size, function, *args, seed=0, links=None, **options):
    """As `ranks.outcomes`. `links` has arguments of `World`."""
    return World(size, lambda rank: function(rank, *args), seed, **links or {}).run(**options)


def run(size, function, *args, **options):
    """As `ranks.run`."""
    results = outcomes(size, function, *args, **options)
    traces = [result.trace or result.message for result in results if isinstance(result, Failure)]
    assert not traces, "\n".join(traces)
    return results
