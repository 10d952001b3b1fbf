"""NaN and malformed messages stop at the edge, with an error that names where they came from."""

import itertools
import math
import pickle

import memory
import pytest
import ranks
import torch
from problems import Quadratic, small_net, train_net

import torchdec
from torchdec import PPS, Cast, DecentralizedSTM, Int8, RandK, TopK
from torchdec.network import NOT_FINITE

MODES = [
    {"lr": 0.1},
    {"lr": 0.1, "overlap": False, "compressor": Cast(torch.bfloat16)},
    {"lr": 0.1, "compressor": PPS(samples=3), "local_steps": 2},
    {},
]


def poisoned(network, options):
    """The error after a NaN in node 2's gradient, and whether each local node was spared."""
    problem = Quadratic(4)
    x, optimizer = problem.start(network, **options)
    problem.advance(x, optimizer, 3)
    if len(network.nodes) == 1:
        torch.distributed.barrier()  # The error may overtake a slow rank.
    if 2 in network.nodes:
        problem.b[2, 0] = math.nan
    for _ in range(2):
        with pytest.raises(RuntimeError, match=r"^rank 2 has NaN"):
            problem.advance(x, optimizer, 20)
    return all(
        row.isfinite().all() for node, row in zip(network.nodes, x, strict=True) if node != 2
    )


def poisoned_on_a_rank(rank):
    return [poisoned(torchdec.connect("path"), options) for options in MODES]


@pytest.mark.processes
def test_a_nan_is_named_on_every_rank_and_reaches_none():
    assert ranks.run(4, poisoned_on_a_rank) == [[True] * len(MODES)] * 4


@pytest.mark.parametrize("options", MODES)
def test_a_nan_is_named_in_the_simulator(options):
    assert poisoned(torchdec.simulate("path", 4), options)


def test_averaged_refuses_a_nan():
    x, optimizer = Quadratic(3).start(torchdec.simulate("ring", 3), lr=0.1)
    x.data[1, 0] = math.inf
    with pytest.raises(RuntimeError, match="rank 1 has NaN"), optimizer.averaged():
        pass


def test_averaged_refuses_a_nan_in_a_buffer():
    network = torchdec.simulate("ring", 3)
    optimizer = DecentralizedSTM(model := network.replicate(small_net()), 0.1, network=network)
    model.get_buffer("1.running_var")[2, 0] = math.nan
    with pytest.raises(RuntimeError, match=r"rank 2 .* 1\.running_var"), optimizer.averaged():
        pass


def test_large_values_are_not_taken_for_infinite():
    x = torch.full((3, 100), 6e4, requires_grad=True)
    network = torchdec.simulate("ring", 3)
    optimizer = DecentralizedSTM([x], 0.1, network=network, compressor=Cast(torch.float16))
    for _ in range(2):
        optimizer.step()
    assert (x == 6e4).all()


def test_a_trained_mask_may_hold_the_least_number():
    x = torch.full((3, 100), least := torch.finfo(torch.float32).min, requires_grad=True)
    optimizer = DecentralizedSTM([x], 0.1, network=torchdec.simulate("ring", 3))
    for _ in range(2):
        optimizer.step()
    assert (x == least).all()


def gets_a_huge_value(rank, options):
    x = torch.zeros(2000, requires_grad=True)
    optimizer = DecentralizedSTM([x], 0.1, network="complete", **options)
    if rank == 1:
        optimizer._space.reducer.wire.bounded = False  # As if its messages were garbled.
        x.data[::2], x.data[1::2] = 3e38, -3e38
    for _ in range(5):
        x.grad = x.detach().square() if rank != 1 else None
        optimizer.step()


@pytest.mark.parametrize(
    "options", [{}, {"consensus": torchdec.TreeAverage(), "delay": 1}], ids=str
)
def test_a_huge_finite_value_is_laid_at_its_senders_door(options):
    for failure in memory.outcomes(3, gets_a_huge_value, options):
        assert failure.message.startswith("rank 1 sent rank"), failure.trace


def leaves_with_a_nan(rank):
    problem = Quadratic(3)
    network = torchdec.connect("ring", on_failure="continue")
    x, optimizer = problem.start(network, lr=0.1)
    problem.b[0] = math.nan
    return problem.advance(x, optimizer, 10).isfinite().all().item(), network.reachable


@pytest.mark.processes
def test_the_others_may_go_on_without_a_rank_that_has_a_nan():
    failure, *others = ranks.outcomes(3, leaves_with_a_nan)
    assert failure.message.startswith("rank 0 has NaN")
    assert others == [(True, [1, 2])] * 2


def overwrite(part):
    def change(message):
        message[part] = 255
        return message

    return change


def resize(extra):
    return lambda message: message.new_zeros(len(message) + extra)


FLAWS = [
    (None, overwrite(slice(4, 8)), "not finite"),
    (Cast(torch.bfloat16), overwrite(slice(0, 2)), "not finite"),
    (PPS(samples=4), overwrite(slice(0, 4)), "not finite"),
    (Int8(), overwrite(slice(0, 4)), "not finite"),
    (TopK(2), overwrite(slice(-4, None)), "not finite"),
    (PPS(samples=4), overwrite(slice(8, -4)), "index 127 is out of range for 100"),
    (TopK(2), overwrite(slice(8, -4)), "index 127 is out of range for 100"),
    (RandK(2), overwrite(slice(8, 15)), "out of range"),
    (None, resize(-4), "it has 396 bytes, where 400"),
    (None, resize(4), "it has 404 bytes, where 400"),
]


def garble(comm, change):
    """Make this rank send changed messages, announced with their true length."""
    swap_headers, swap = comm.swap_headers, comm.swap

    def garbled_swap_headers(header, peers):
        swap_headers(header._replace(length=len(change(torch.zeros(header.length)))), peers)
        return lambda: None

    def garbled_swap(channel, swaps):
        return swap(channel, [s._replace(outgoing=change(s.outgoing.clone())) for s in swaps])

    comm.swap_headers, comm.swap = garbled_swap_headers, garbled_swap


def hears_flaws(rank):
    seen, torchdec.transport.transport._OWN_WORD = [], 0.1  # The sender will not own up.
    for compressor, change, _ in FLAWS:
        network = torchdec.connect("path")
        x = torch.ones(100, requires_grad=True)
        optimizer = DecentralizedSTM([x], lr=0.1, network=network, compressor=compressor)
        optimizer.step()
        if rank == 2:
            garble(network._comm, change)
        with pytest.raises(RuntimeError) as caught:
            [optimizer.step() for _ in range(20)]
        seen.append((str(caught.value), bool((x == 1).all())))
    return seen


@pytest.mark.processes
def test_a_malformed_message_names_its_sender_and_changes_nothing():
    for seen in ranks.run(3, hears_flaws)[:2]:
        for (message, untouched), (_, _, flaw) in zip(seen, FLAWS, strict=True):
            assert message.startswith("rank 2 sent rank 1 a malformed message")
            assert flaw in message
            assert untouched


def hears_a_flawed_collective(rank):
    seen, torchdec.transport.transport._OWN_WORD = [], 0.1
    for name, flaw in itertools.product(("average", "broadcast"), ("NaN", "length")):
        network = torchdec.connect("path")
        comm = network._comm
        x = torch.ones(1, 5 + (rank == 0 and flaw == "length"))
        x[0, 0] = math.nan if rank == 0 and flaw == "NaN" else 1
        with pytest.raises(RuntimeError) as caught:  # noqa: PT012
            getattr(comm.collectives, name)([x.clone()], finite=1)
            comm.gather(0, int)
        seen.append(str(caught.value))
    return seen


@pytest.mark.processes
def test_a_mean_and_a_broadcast_get_a_rounds_checks():
    seen = ranks.run(2, hears_a_flawed_collective)[1]
    assert seen[::2] == [f"rank 0 sent rank 1 a malformed message: {NOT_FINITE}"] * 2
    for message in seen[1::2]:
        assert "a malformed message: it has 2" in message


def without_pickle(rank, folder):
    originals = pickle.loads, pickle.load, pickle.Unpickler
    torch.distributed.distributed_c10d._unpickler = None
    pickle.loads = pickle.load = pickle.Unpickler = None
    model = small_net()
    optimizer = DecentralizedSTM(model, lr=0.1, compressor=Int8())
    train_net(model, optimizer, 3)
    torchdec.Checkpoints(folder, optimizer).save()
    with optimizer.averaged():
        pickle.loads, pickle.load, pickle.Unpickler = originals
        return optimizer.steps


@pytest.mark.processes
def test_nothing_received_is_unpickled(tmp_path):
    assert ranks.run(2, without_pickle, tmp_path) == [3, 3]
