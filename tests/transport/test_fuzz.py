"""Whatever a peer sends, a decoder gives a value or an error that names that peer.

Each case has a cap on its time, and each rank one on its memory.
"""

import copy
import json
import math
import random
import resource
import time
from functools import partial

import memory
import pytest
import ranks
import torch

import torchdec
from torchdec import PPS, Cast, DecentralizedSTM, Dithering, Int8, LowBit, RandK, TopK, TreeAverage
from torchdec.transport import Batch, Header, from_buffer
from torchdec.transport.lobby import Identity, Lobby
from torchdec.transport.secret import Secret
from torchdec.transport.store import GroupStore

SECONDS, MEGABYTES = 5, 150
ATOMS = [None, True, 0, -1, 1, 7, 2**70, 0.5, math.nan, -math.inf, "", [], {}, [[]], {"": 1}]


def scramble(data, draw):
    """Bytes of the same length: a few bits flipped, a run overwritten, or all noise."""
    data, kind = bytearray(data), draw.randrange(3)
    for _ in range(draw.randint(1, 4) * (kind == 0)):
        data[draw.randrange(len(data))] ^= 1 << draw.randrange(8)
    start = draw.randrange(len(data))
    run = len(data[start : start + draw.randint(1, 8)]) * (kind == 1)
    data[start : start + run] = bytes([draw.choice([0, 127, 128, 255])] * run)
    return draw.randbytes(len(data)) if kind == 2 else bytes(data)


def mutate(value, draw):
    """A JSON value with one part replaced, dropped or doubled."""
    if not (isinstance(value, list | dict) and value) or draw.random() < 0.1:
        return copy.deepcopy(draw.choice(ATOMS))
    value = copy.copy(value)
    keys = list(value) if isinstance(value, dict) else range(len(value))
    key, kind = draw.choice(keys), draw.random()
    if kind < 0.1:
        del value[key]
    elif kind < 0.2 and isinstance(value, list):
        value.insert(key, value[key])
    else:
        value[key] = mutate(value[key], draw)
    return value


def garbled_text(value, draw):
    text, kind = json.dumps(value).encode(), draw.random()
    if kind < 0.2:
        return scramble(text, draw) if kind < 0.17 else b"[" * 100_000
    return json.dumps(mutate(json.loads(text), draw)).encode()


def outcomes(cases, function):
    """For each seed, the error of `function(draw)`, or `None`."""
    errors, before = [], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for seed in range(cases):
        began = time.process_time()
        try:
            errors.append(function(random.Random(seed)))
        except (RuntimeError, ValueError) as error:
            errors.append(str(error))
        assert time.process_time() - began < SECONDS
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < MEGABYTES * 1024
    return errors


def assert_names_rank_1(errors):
    assert any(errors)
    assert [error for error in filter(None, errors) if "rank 1 " not in error] == []


def garbles_a_handshake(rank, draw):
    comm = torchdec.connect("ring", timeout=5)._comm
    if rank == 1:
        tell = (link := comm.transport.links[0]).tell
        link.tell = lambda text: tell(
            garbled_text(json.loads(text), draw) if b"ballot" in text else text
        )
    extras = comm.agree({"a": "b"}, {"L": [1.5]}, dict[str, list[float]])
    assert all(sum(values) is not None for extra in extras for values in extra.values())


@pytest.mark.slow
def test_handshakes():
    def shakes_hands(draw):
        failure, _ = memory.outcomes(2, garbles_a_handshake, draw)
        assert failure is None or failure.kind in (RuntimeError, ValueError), failure.trace
        return failure and failure.message

    assert_names_rank_1(outcomes(1500, shakes_hands))


def test_records_in_the_store_start_no_job():
    class Noisy(torch.distributed.HashStore):
        def check(self, keys):
            return True

        def get(self, key):
            return garbled_text(self.draw.choice(["name", ["name", setup, "proof"]]), self.draw)

    def enters(draw):
        (store := Noisy()).draw = draw
        master = GroupStore(store)
        master.open = lambda: store
        Lobby(master, Identity(draw.randrange(2), setup, secret), 2, None, 0.002).enter()

    setup, secret = {"on_failure": "raise"}, Secret("secret")
    for error in outcomes(150, enters):
        assert any(why in error for why in ("another secret", "no one answered", "did not call"))


def pair(on_failure="raise", **options):
    network = torchdec.connect("ring", timeout=20, on_failure=on_failure)
    x = torch.linspace(-1, 1, 300, requires_grad=True)
    optimizer = DecentralizedSTM([x], lr=0.1, network=network, **options)
    return x, optimizer, network._comm


NOTICES = [
    ["alive", 0.5],
    ["leaving", None],
    ["note", 0, [0, [1, 1, 0.1, 0.1]]],
    ["progress", 0, [0, 0, 1, 0, [0]]],
    ["ballot", "barrier", 9, 1, [0], [2, 0, 7, 3, [7], None]],
    ["ballot", "step", 99, 1, [0], ["stop"]],
    ["request", "stop", 0],
    ["lost", 0, 1],
]


def hears_notices(rank, on_failure):
    """Rank 0 takes the texts as its listening thread does, and then uses what they have left."""
    _, optimizer, comm = pair(on_failure)
    transport = comm.transport

    def hears(draw):
        transport._reasons.clear()
        transport.failure = None
        transport._hear(1, transport.links[1], garbled_text(draw.choice(NOTICES), draw))
        optimizer._rates.look(optimizer.param_groups, 1, 1)
        json.dumps([sum(transport.coordinator.furthest.recent), comm.reachable()])
        return transport._reasons.get(1)

    def reject(peer, cause):
        raise RuntimeError(cause)

    errors = None
    if rank == 0:
        # A segment may arrive between the sender's two looks at its clock.
        assert transport._hear(1, transport.links[1], b'["alive", -0.01]')
        transport.reject = reject
        errors = outcomes(1000, hears)
    memory.world().sleep(1)
    transport.abort("done")
    return errors


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("on_failure", ["raise", "continue"])
def test_notices(on_failure):
    assert_names_rank_1(memory.run(2, hears_notices, on_failure)[0])


def hears_frames_and_headers(rank):
    def hears(draw):
        _, optimizer, comm = pair()
        optimizer.step()
        link, kind = comm.transport.links[1 - rank], draw.randrange(4)
        if rank == 1 and kind == 0:
            frame = draw.randint(1, 252).to_bytes(4, "little") + draw.randbytes(252)
            link._group.send([from_buffer(frame)], 0, 0).wait()
        elif rank == 1:
            send = comm.transport.post_on_links

            def post_on_links(receives, sends, *tag):
                data = scramble(sends[0][1].numpy().tobytes(), draw) if tag == (0,) else None
                return send(receives, [(0, from_buffer(data))] if data else sends, *tag)

            comm.transport.post_on_links = post_on_links
        for _ in range(200):
            optimizer.step()

    return outcomes(16, hears)


@pytest.mark.processes
def test_frames_and_headers_on_the_wire():
    errors = ranks.run(2, hears_frames_and_headers)[0]
    assert all(errors)
    assert_names_rank_1(errors)


def test_any_header_can_be_described():
    def describes(draw):
        data = scramble(Header(0, 1, 2, 3).pack(), draw)
        assert Header.unpack(data).pack() == data
        assert Header.unpack(data).describe()

    assert not any(outcomes(1000, describes))


COMPRESSORS = [
    *(None, Cast(torch.float16), Cast(torch.bfloat16), Int8(), Dithering(7)),
    *(LowBit(1), LowBit(2), LowBit(4), PPS(samples=9), TopK(9), RandK(9)),
]


def decodes_messages(rank):
    """Rank 0 takes one step over and over, with its neighbour's first message garbled."""
    errors = {}
    for compressor in COMPRESSORS:
        for consensus in [None] + [TreeAverage()] * (compressor is not None):
            x, optimizer, comm = pair(compressor=compressor, consensus=consensus, overlap=False)
            optimizer.step()
            state, x.grad = optimizer.state_dict(), torch.randn(300)
            start, messages = x.detach().clone(), record_a_step(optimizer, comm)
            if rank == 0:
                replay = partial(replays, x, start, optimizer, state, messages)
                errors[repr(compressor), bool(consensus)] = outcomes(40, replay)
            memory.world().sleep(1)
            comm.abort("done")
    return errors


def record_a_step(optimizer, comm):
    def recording(channel, swaps, *hop):
        swap(channel, swaps, *hop)()
        messages.extend(each.incoming.numpy().tobytes() for each in swaps if each.incoming.numel())
        return Batch()

    messages, swap, comm.swap = [], comm.swap, recording
    optimizer.step()
    return messages


def replays(x, start, optimizer, state, messages, draw):
    def swap(channel, swaps, *hop):
        for landing in (each.incoming for each in swaps if each.incoming.numel()):
            landing.copy_(from_buffer(next(inbox)).view_as(landing))
        return Batch()

    comm, blamed = optimizer._comm, []
    inbox = iter([scramble(messages[0], draw), *messages[1:]])
    comm.swap, comm.swap_headers = swap, lambda *_: lambda: None
    comm.transport.reject, comm.abort = lambda _, cause: blamed.append(cause), RuntimeError
    x.data.copy_(start)
    optimizer.load_state_dict(state)
    optimizer._first_step.changes = None
    try:
        optimizer.step()
    finally:
        del comm.abort
        assert x.isfinite().all()
    return blamed[0] if blamed else None


@pytest.mark.slow
def test_each_compressors_messages():
    found = []
    for errors in memory.run(2, decodes_messages)[0].values():
        found += errors
        assert None in errors
    assert_names_rank_1(found)
