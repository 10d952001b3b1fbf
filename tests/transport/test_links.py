"""gloo and TLS behave as the link in memory does, on which most of the protocol is tested."""

import math
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import launch
import memory
import pytest
import torch

from torchdec.sites.link import StreamLink
from torchdec.transport.gloo import GlooLink


class Ends:
    """Both ends of a link, and the notices that each has got. `b"bye"` is refused."""

    def __init__(self, links, sleep):
        self.a, self.b = links
        self.heard, self._sleep = {link: [] for link in links}, sleep
        self.finished = Counter()
        for link in links:
            link.open(threading.Event(), lambda text, link=link: self.hear(link, text))

    def post(self, link, receives, sends, tag, lane=0):
        link.post(receives, sends, tag, lane, lambda: self.finished.update([link]))

    def hear(self, link, text):
        self.heard[link].append(text)
        return text != b"bye"

    def until(self, done, seconds=10):
        for _ in range(int(seconds / 0.005)):
            if done():
                return True
            self._sleep(0.005)
        return False


def on_gloo(check, round_trip=0.0):
    store = torch.distributed.HashStore()
    with ThreadPoolExecutor(2) as pool:
        links = list(pool.map(lambda rank: GlooLink(store, rank, 1 - rank, 10), (0, 1)))
    for link in links:
        link.round_trip = round_trip
    try:
        check(Ends(links, time.sleep))
    finally:
        for link in links:
            link.release(1)


def on_a_long_link(check):
    on_gloo(check, round_trip=0.1)


def over_tls(check):
    links = [StreamLink(streams, 0.0, None) for streams in launch.tls_pairs(3)]
    try:
        check(Ends(links, time.sleep))
    finally:
        for link in links:
            link.release(1)


def in_memory(check):
    memory.run(1, lambda _: check(Ends(memory.world().pair(0, 0), memory.world().sleep)))


def data(value, length=3):
    return torch.full((length,), value, dtype=torch.uint8)


def notices_keep_their_order_whatever_their_length(ends):
    texts = [bytes([65 + i % 26]) * n for i, n in enumerate([1, 252, 253, 600_000, 9] * 8)]
    for text in texts:
        ends.a.tell(text)
    assert ends.until(lambda: len(ends.heard[ends.b]) == len(texts))
    assert ends.heard == {ends.a: [], ends.b: texts}


def a_message_meets_the_oldest_receive_of_its_tag_and_length(ends):
    landings = [data(0), data(0), data(0, 1_500_000), data(0)]
    for tensor, tag in zip(landings, (1, 2, 2, 2), strict=True):
        ends.post(ends.b, [tensor], [], tag)
    ends.post(ends.a, [], [data(7, 1_500_000), data(8), data(9)], 2)
    assert ends.until(lambda: ends.a.idle)
    assert not ends.until(lambda: ends.finished[ends.b], 0.1), "batches end in order"
    ends.post(ends.a, [], [data(6)], 1)
    assert ends.until(lambda: ends.b.idle)
    assert [tensor.unique().tolist() for tensor in landings] == [[6], [8], [7], [9]]


def lanes_do_not_wait_for_each_other(ends):
    """Also if the ends post them in opposite orders, and sends wait for receives."""
    landings = {(link, lane): data(0, 3_000_000) for link in (ends.a, ends.b) for lane in (1, 2)}
    for count, lanes in enumerate([(1, 2), (2, 1)]):
        for link, lane in zip((ends.a, ends.b), lanes, strict=True):
            ends.post(link, [landings[link, lane]], [data(lane, 3_000_000)], 0, lane)
        assert ends.until(lambda: ends.finished.total() == 4, 0.1 + 10 * count) == count
    assert [tensor.unique().tolist() for tensor in landings.values()] == [[1], [2]] * 2


def repeated_messages_keep_their_order(ends):
    sizes = [5, 5, 1_200_001, 5, 1_200_001, 1_200_001, 7]
    for value, size in enumerate(sizes):
        landings = [data(0, size) for _ in range(1 + value % 3)]
        ends.post(ends.a, [], [data(10 * value + i, size) for i in range(len(landings))], 4)
        ends.post(ends.b, landings, [], 4)
        assert ends.until(lambda: ends.b.idle)
        assert [x.unique().item() - i for i, x in enumerate(landings)] == [10 * value] * len(
            landings
        )


def a_send_waits_for_its_receive(ends):
    """Over TLS it waits at the other end."""
    ends.post(ends.a, [], [data(1)], 0)
    ends.post(ends.b, [data(0, 4)], [], 0)
    waiting = [ends.b] if isinstance(ends.a, StreamLink) else [ends.a, ends.b]
    assert not ends.until(lambda: any(ends.finished[link] for link in waiting), 0.1)


def a_cut_closes_both_ends_and_breaks_what_is_unfinished(ends):
    ends.post(ends.b, [landing := data(0)], [], 0)
    ends.a.cut()
    assert ends.a.closed < math.inf
    assert ends.until(lambda: ends.b.closed < math.inf and ends.b.broken)
    ends.post(ends.a, [], [data(1)], 0)
    ends.a.tell(b"late")
    assert ends.until(lambda: ends.a.broken)
    assert (ends.finished[ends.b], landing.sum(), ends.heard[ends.b]) == (0, 0, [])


def a_refused_notice_closes_both_ends_after_the_earlier_ones(ends):
    for text in (b"first", b"bye", b"late"):
        ends.a.tell(text)
    assert ends.until(lambda: max(ends.a.closed, ends.b.closed) < math.inf)
    assert ends.heard[ends.b] == [b"first", b"bye"]


@pytest.mark.parametrize("run", [on_gloo, on_a_long_link, over_tls, in_memory])
@pytest.mark.parametrize(
    "check",
    [
        notices_keep_their_order_whatever_their_length,
        a_message_meets_the_oldest_receive_of_its_tag_and_length,
        lanes_do_not_wait_for_each_other,
        repeated_messages_keep_their_order,
        a_send_waits_for_its_receive,
        a_cut_closes_both_ends_and_breaks_what_is_unfinished,
        a_refused_notice_closes_both_ends_after_the_earlier_ones,
    ],
)
def test_a_link(check, run):
    run(check)


def test_on_a_long_link_a_repeated_message_leaves_before_its_receive_is_posted():
    def check(ends):
        for value in (1, 2):
            ends.post(ends.a, [], [data(value)], 0)
            assert ends.until(lambda: ends.a.idle, 0.1 if value == 1 else 10) == (value == 2)
            ends.post(ends.b, [landing := data(0)], [], 0)
            assert ends.until(lambda: ends.a.idle and ends.b.idle)
            assert landing.tolist() == [value] * 3

    on_a_long_link(check)
