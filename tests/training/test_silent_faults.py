"""Loops that run under DDP, and would go wrong in silence here: each is right, or is told."""

import copy
import datetime
import time
import warnings
from contextlib import contextmanager

import pytest
import ranks
import torch
from loops import adamw, everywhere, stm, with_constants, with_each
from problems import assert_same, net_loss, small_net, snapshot, train_net
from torch import nn
from torch.optim import lr_scheduler

import torchdec
from torchdec import Decentralized, DecentralizedSTM, Int8, Outer, simulate


@contextmanager
def warns_once(words):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    assert [words in str(warning.message) for warning in caught] == [True]


def shared_memory_is_refused(rank, make):
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3))
    optimizer = make(model)
    model[1].weight.data = model[0].weight.data.T
    for call in (optimizer.step, lambda: make(model)):
        with pytest.raises(ValueError, match=r"0\.weight and 1\.weight share memory"):
            call()
    buffer = torch.zeros(4, 6)
    make(nn.ParameterList([buffer[:, ::2], buffer[:, 1::2]])).step()
    with pytest.raises(ValueError, match="share memory"):
        make(nn.ParameterList([buffer[:3], buffer[2:]]))


def own_weights_may_be_loaded_before_the_optimizer_is_made(rank, make):
    optimizer = make(model := small_net(), compressor=Int8())
    train_net(model, optimizer, 5)
    weights, state = snapshot(model), optimizer.state_dict()
    train_net(model, optimizer, 5)
    (other := small_net(7)).load_state_dict(weights)
    (resumed := make(other, compressor=Int8())).load_state_dict(state)
    train_net(other, resumed, 5)
    assert_same(snapshot(other), snapshot(model))


def weights_that_only_rank_0_loads_are_refused(rank, make):
    for call in ("step", "averaged"):
        optimizer = make(model := small_net())
        if rank == 0:
            model.load_state_dict(small_net(7).state_dict())
        nn.init.zeros_(model[3].weight)
        with pytest.raises(ValueError, match="rank 0 has got new weights"):
            optimizer.step() if call == "step" else optimizer.averaged().__enter__()
        model.load_state_dict(small_net(7).state_dict())
        optimizer.step()


def rates_that_part_get_a_warning(rank, make):
    optimizer = make(model := small_net())
    scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0)
    with warns_once("learning rates differ"):
        for step in range(40):
            train_net(model, optimizer, 1)
            scheduler.step(1.0 if rank else -step)


def schedules_by_step_or_epoch_get_none(rank, make):
    for by_epoch in (False, True):
        optimizer = make(model := small_net())
        scheduler = lr_scheduler.ExponentialLR(optimizer, 0.9)
        for _ in range(4):
            train_net(model, optimizer, 9 + 5 * rank, None if by_epoch else scheduler)
            if by_epoch:
                scheduler.step()
            with optimizer.averaged():
                pass
        assert optimizer.param_groups[0]["lr"] < 0.7 * scheduler.base_lrs[0]


def only_the_chosen_buffers_are_averaged(rank, make):
    model = small_net()
    for name in ("codebook", "ema"):
        model.register_buffer(name, torch.zeros(3))
    model.register_buffer("mask", torch.tensor([0.1, -torch.inf]))
    optimizer = make(model)
    with optimizer.averaged():
        pass
    for buffer in (model.codebook, model.ema, model[1].running_mean):
        buffer.fill_(rank)
    with optimizer.averaged(buffers=["e*"]):
        assert (model.codebook[0], model.ema[0], model[1].running_mean[0]) == (rank, 0.5, 0.5)
    with warns_once("['codebook', 'ema']"):
        for _ in range(2):
            with optimizer.averaged():
                pass
    with pytest.raises(ValueError, match="matches none"), optimizer.averaged(buffers=["typo"]):
        pass


def a_buffer_that_grew_is_named(rank, make):
    (model := small_net()).register_buffer("queue", torch.zeros(3))
    optimizer = make(model)
    model.queue = torch.zeros(3 + rank)
    with pytest.raises(RuntimeError, match="their buffer queue"), optimizer.averaged():
        pass
    with optimizer.averaged(buffers=[]):
        assert len(model.queue) == 3 + rank


def a_parameter_may_be_thawed_only_around_backward(rank, make):
    model, twin = small_net(), small_net()
    model[3].bias.requires_grad_(False)
    optimizer = make(model)
    for step in range(20):
        optimizer.zero_grad()
        model[3].bias.requires_grad_(True)
        net_loss(model, optimizer.network, step).backward()
        model[3].bias.requires_grad_(False)
        optimizer.step()
    train_net(twin, make(twin), 20)
    torch.testing.assert_close(snapshot(model), snapshot(twin))


def bytes_of(model, optimizer, steps):
    before = optimizer.network.stats.bytes_sent
    train_net(model, optimizer, steps)
    return optimizer.network.stats.bytes_sent - before


def a_parameter_that_all_have_frozen_is_not_sent(rank, make):
    looped = {"local_steps": 4, "fragments": 2, "outer": Outer(1, 0.3)}
    cases = [{}, {"compressor": Int8(), "tracking": True}, looped, {"traffic": 1 / 4}]
    for options in cases[: 1 if make is with_constants else None]:
        optimizer = make(model := small_net(hidden=40), **options)
        train_net(model, optimizer, 3)
        whole = bytes_of(model, optimizer, 16)
        model[0].requires_grad_(rank == 0)
        assert bytes_of(model, optimizer, 32) == 2 * whole
        model[0].requires_grad_(False)
        train_net(model, optimizer, 5)
        saved = snapshot(model), optimizer.state_dict()
        train_net(model, optimizer, 19)
        assert bytes_of(model, optimizer, 16) < 0.7 * whole
        assert torch.equal(*everywhere(model[0].weight))

        resumed = make(other := small_net(hidden=40), **options)
        other[0].requires_grad_(False)
        other.load_state_dict(saved[0])
        resumed.load_state_dict(saved[1])
        train_net(other, resumed, 35)
        assert_same(snapshot(other), snapshot(model))

        frozen = model[0].weight.clone()
        model[0].requires_grad_(True)
        train_net(model, optimizer, 8)
        assert bytes_of(model, optimizer, 16) == whole
        assert 0 < (model[0].weight - frozen).norm() < frozen.norm() / 2


def ranks_may_freeze_and_thaw_a_step_apart_beside_a_collective(rank, make):
    optimizer, sent = make(model := small_net()), []
    for step in range(40):
        model[0].requires_grad_(not rank <= step < 30 + rank)
        sent.append(bytes_of(model, optimizer, 1))
        torch.distributed.barrier()
    assert sent[20] == sent[30] < sent[31] == sent[5]


def a_model_that_becomes_float64_is_refused(rank, make):
    optimizer = make(model := small_net(dtype=torch.float32))
    model.double()
    with pytest.raises(ValueError, match="Convert the model before"):
        optimizer.step()


def ddp_is_found_from_the_parameters(rank, make):
    model = small_net()
    optimizer = make(nn.ParameterList(model.parameters()))
    wrapped = nn.parallel.DistributedDataParallel(model)
    with warns_once("Drop the wrapper"):
        train_net(wrapped, optimizer, 3)


def rank_0s_state_may_be_loaded_on_all(rank, make):
    cases = [{}, {"compressor": Int8(), "tracking": True}, {"traffic": 1 / 40}]
    for options in cases[: 1 if make is with_constants else None]:
        optimizer = make(model := small_net(), **options)
        train_net(model, optimizer, 31)
        weights, state = everywhere((snapshot(model), optimizer.state_dict()))[0]
        resumed = make(other := small_net(5), **options)
        other.load_state_dict(weights)
        with warns_once("not exact"):
            resumed.load_state_dict(copy.deepcopy(state))
            assert resumed.steps == 31
            train_net(other, resumed, 30)
        train_net(model, optimizer, 30)
        with optimizer.averaged(), resumed.averaged():
            ours, exact = (net_loss(m, optimizer.network, 0).item() for m in (other, model))
        assert ours == pytest.approx(exact, rel=0.25)


BOTH_FORMS = [
    shared_memory_is_refused,
    own_weights_may_be_loaded_before_the_optimizer_is_made,
    weights_that_only_rank_0_loads_are_refused,
    only_the_chosen_buffers_are_averaged,
    a_buffer_that_grew_is_named,
    a_parameter_may_be_thawed_only_around_backward,
    a_parameter_that_all_have_frozen_is_not_sent,
    ranks_may_freeze_and_thaw_a_step_apart_beside_a_collective,
    a_model_that_becomes_float64_is_refused,
    ddp_is_found_from_the_parameters,
    rank_0s_state_may_be_loaded_on_all,
]


@pytest.mark.processes
@pytest.mark.parametrize(
    "scenario", [*BOTH_FORMS, rates_that_part_get_a_warning, schedules_by_step_or_epoch_get_none]
)
def test_a_scenario(scenario):
    makers = [stm, adamw, *[with_constants] * (scenario in BOTH_FORMS)]
    assert ranks.run(2, with_each, scenario, makers) == [0, 1]


def zero(rank, _):
    from torch.distributed.optim import ZeroRedundancyOptimizer

    sharded = ZeroRedundancyOptimizer(small_net().parameters(), torch.optim.AdamW)
    with pytest.raises(ValueError, match="ZeroRedundancyOptimizer communicates by itself"):
        Decentralized(sharded)


@pytest.mark.processes
def test_a_sharded_optimizer_is_refused():
    assert ranks.run(2, with_each, zero, [None]) == [0, 1]


def is_slow(rank, options):
    torch.distributed.init_process_group("gloo", timeout=datetime.timedelta(seconds=5))
    optimizer = stm(small_net(), network=torchdec.connect(**options), overlap=False)
    time.sleep(7 * rank)
    optimizer.step()


@pytest.mark.processes
def test_the_groups_timeout_holds_unless_connect_has_its_own():
    assert "within 5 s" in ranks.outcomes(2, is_slow, {})[0].message
    assert ranks.run(2, is_slow, {"timeout": 300.0}) == [None, None]


def clips_after_tracking(rank=None):
    """Clipped pulls balance at the points' median, and true ones at their mean."""
    points = torch.tensor([[0.0], [0.0], [0.0], [8.0]])

    def answer(**options):
        network = simulate("ring", 4) if rank is None else torchdec.connect("ring")
        x = torch.zeros(len(network.nodes), 1, requires_grad=True)
        optimizer = DecentralizedSTM([x], 0.02, network=network, **options)
        for _ in range(500):
            x.grad = x.detach() - points[network.nodes]
            optimizer.step()
        with optimizer.averaged():
            return x.mean().item()

    assert answer(max_grad_norm=1.0) == pytest.approx(1 / 3, abs=0.02)
    assert answer(max_grad_norm=1.0, tracking=True) == pytest.approx(2, abs=0.01)


def test_clipping_after_tracking_keeps_ddps_answer():
    clips_after_tracking()


@pytest.mark.processes
def test_clipping_after_tracking_keeps_it_on_processes():
    assert ranks.run(4, clips_after_tracking) == [None] * 4


def test_max_grad_norm_is_torchs_clipping():
    model, twin = small_net(), small_net()
    train_net(model, adamw(model, max_grad_norm=0.1), 5)
    optimizer = adamw(twin)
    for step in range(5):
        optimizer.zero_grad()
        net_loss(twin, optimizer.network, step).backward()
        nn.utils.clip_grad_norm_(twin.parameters(), 0.1)
        optimizer.step()
    assert_same(snapshot(model), snapshot(twin))


def test_a_scheduler_is_told_why_there_is_no_rate():
    optimizer = with_constants(small_net())
    optimizer.load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="Drop the scheduler"):
        lr_scheduler.StepLR(optimizer, 1)
