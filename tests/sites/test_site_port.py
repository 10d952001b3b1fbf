"""The open port, the frames behind it and a state's bytes, under whatever a caller sends."""

import logging.handlers
import math
import os
import random
import socket
import struct
import threading
import time
from collections import Counter, OrderedDict
from contextlib import ExitStack, suppress
from fractions import Fraction
from functools import partial

import launch
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_same

import torchdec
from torchdec.network import decode, encode
from torchdec.sites import frames, link, listener, streams
from torchdec.sites.arguments import Address
from torchdec.sites.calling import call
from torchdec.sites.credentials import Credentials
from torchdec.sites.frames import Kind, ProtocolError
from torchdec.sites.link import StreamLink

HEADS = st.builds(
    struct.Struct("<BI").pack, st.integers(0, 8), st.integers(0, 30) | st.integers(0, 2**32 - 1)
)


@settings(max_examples=500)
@given(st.lists(HEADS | st.binary(max_size=40)).map(b"".join), st.integers(1, 50))
def test_any_bytes_give_the_same_frames_however_they_are_cut_or_an_error(data, step):
    def parse(step):
        buffer, found = bytearray(), []
        for start in range(0, len(data), step):
            buffer += data[start : start + step]
            try:
                found += iter(partial(frames.take, buffer), None)
            except ProtocolError:
                return [*found, "garbled"]
        assert b"".join(frames.pack(*frame) for frame in found) + buffer == data
        return found

    assert parse(step) == parse(1)


@pytest.mark.parametrize("kind", Kind)
def test_too_long_a_frame_is_refused_before_its_body(kind):
    longest = frames.LENGTHS[kind][-1]
    assert longest < 300_000
    assert (
        frames.take(bytearray(struct.pack("<BI", kind, longest or 1)[: 4 + bool(longest)])) is None
    )
    with pytest.raises(ProtocolError):
        frames.take(bytearray(struct.pack("<BI", kind, longest + 1)))


def until(done, seconds=10):
    deadline = time.monotonic() + seconds
    while not done() and time.monotonic() < deadline:
        time.sleep(0.001)
    return done()


def test_a_link_outlives_well_formed_nonsense_and_closes_on_the_rest(caplog):
    draw, pairs = random.Random(0), launch.tls_pairs(40)
    for ours, theirs in zip(*pairs, strict=True):
        (own := StreamLink([ours], 0.0, None)).open(threading.Event(), lambda notice: True)
        guard = torch.zeros(3, 8, dtype=torch.uint8)
        own.post([guard[1]], [], 0, 0, lambda: None)
        key = frames.PAYLOAD.pack(0, 0, 8)
        bodies = [(Kind.PAYLOAD, draw.choice([key, draw.randbytes(14)]) + b"x" * 5)] * 3
        bodies += [(Kind.CREDIT, draw.randbytes(10)), (Kind.NOTICE, draw.randbytes(9))]
        data = b"".join(frames.pack(*each) for each in draw.sample(bodies, 5))
        data += draw.choice([frames.pack(Kind.REQUEST, b"1"), b"\xff" + draw.randbytes(9)])
        streams.event_loop().call_soon_threadsafe(theirs.write, data)
        assert until(lambda own=own: own.closed < math.inf)
        assert "has sent a" in own.remark
        assert not guard[[0, 2]].any()
        streams.event_loop().call_soon_threadsafe(theirs.close)
    assert not caplog.text


def test_a_sender_stays_within_a_window_of_the_receives_and_other_lanes_go_on():
    a, b = links = [StreamLink(each, 0.0, None) for each in launch.tls_pairs(2)]
    large = torch.randint(256, (link._WINDOW * 5 // 4,), dtype=torch.uint8)
    small, landed = torch.zeros(3, dtype=torch.uint8), torch.empty_like(large)
    a.post([], [large], 0, 1, lambda: None)
    assert until(lambda: b._early_bytes >= link._WINDOW)
    a.post([], [large[:3]], 0, 2, lambda: None), b.post([small], [], 0, 2, lambda: None)
    assert until(lambda: b.idle)
    assert b._early_bytes < link._WINDOW + frames.PIECE
    b.post([landed], [], 0, 1, lambda: None)
    assert until(lambda: a.idle and b.idle)
    assert torch.equal(landed, large)
    assert torch.equal(small, large[:3])
    for each in links:
        each.release(1)


def besieged(node, rank):
    """Node 1 pesters the hub, and then joins while the silent callers are still there."""
    logging.getLogger("torchdec").addHandler(log := logging.handlers.BufferingHandler(9999))
    logging.getLogger("asyncio").addHandler(log)
    address = "127.0.0.1", int(os.environ["TORCHDEC_HUB"].rpartition(":")[2])

    async def garble(data):
        stream = await call(Address(*address), Credentials(1, launch.SECRET, None))
        stream.write(data)
        with pytest.raises(ConnectionError):
            await streams.within(5, stream.read())

    with ExitStack() as callers:
        while node and socket.socket().connect_ex(address):
            time.sleep(0.02)
        hello = b"\x16\x03\x01\x40\x00\x01\x01\x00\x00" + bytes(90_000)
        for data in [b"GET / HTTP/1.1\r\n\r\n", hello, *[b""] * 900, *[b"\x16"] * 100] * node:
            with suppress(ConnectionError):
                callers.enter_context(socket.create_connection(address)).sendall(data)
        for data in [b"\xff" * 9, frames.pack(Kind.REQUEST, b"[[")] * node:
            streams.start(garble(data)).result()
        x = torch.full((1, 9), float(node), requires_grad=True)
        optimizer = torchdec.DecentralizedSTM([x], 0.1, network=torchdec.connect(timeout=30))
        optimizer.step()
        files = len(os.listdir("/dev/fd"))
        with optimizer.averaged():
            return files, threading.active_count(), [r.getMessage() for r in log.buffer]


@pytest.mark.processes
def test_strangers_get_a_bounded_share_and_the_job_starts():
    (files, threads, log), _ = launch.run([1, 1], besieged)
    assert files < listener._STRANGERS + 2 * listener._FOR_EACH_NODE + 50
    assert threads < 8
    assert "does not speak torchdec's TLS: http request" in "".join(log)
    assert len([line for line in log if not line.startswith("node 0 waits")]) == listener._REFUSALS


def state():
    module = torch.nn.BatchNorm2d(3).state_dict()
    tensors = [torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last), torch.tensor(True)]
    tensors += [
        torch.randn(3).bfloat16(),
        torch.empty(0, 2),
        torch.randn(4, dtype=torch.cfloat)[::2],
    ]
    plain = {1: (None, math.inf, 2**70), (2, "a"): {3}, "c": Counter({5: 1}), "d": torch.float16}
    return {
        "module": module,
        "tensors": tensors,
        "plain": plain,
        "sparse": torch.eye(3).to_sparse(),
    }


def test_a_state_comes_back_as_it_was():
    back = decode(encode(sent := state()), may_unpickle=False)
    assert back["plain"] == sent["plain"]
    assert_same({**back, "plain": 0}, {**sent, "plain": 0})
    assert type(back["module"]) is OrderedDict
    assert back["module"]._metadata == sent["module"]._metadata
    assert back["tensors"][0].stride() == sent["tensors"][0].stride()


def test_an_object_is_unpickled_only_within_a_launch_and_if_the_user_allows_it():
    data = encode([Fraction(1, 3)])
    with pytest.raises(ValueError, match="holds a Fraction, which torch"):
        decode(data, may_unpickle=True)
    with torch.serialization.safe_globals([Fraction]):
        assert decode(data, may_unpickle=True) == [Fraction(1, 3)]
        with pytest.raises(ValueError, match="no site unpickles"):
            decode(data, may_unpickle=False)


def test_a_damaged_state_gives_a_value_or_a_value_error():
    draw, whole, errors = random.Random(0), encode(state()), 0
    for _ in range(1000):
        data = whole[: draw.choice([len(whole), len(whole), draw.randrange(9, len(whole))])].clone()
        data[draw.randrange(len(data))] = draw.choice(b'0123456789-[]",')
        try:
            decode(data, may_unpickle=False)
        except ValueError:
            errors += 1
    assert 300 < errors < 1000
