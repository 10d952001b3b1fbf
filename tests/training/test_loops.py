"""What users do in their training loops, on real processes and with both optimizers."""

import gc
import math
import textwrap
from functools import partial

import pytest
import ranks
import torch
from loops import adamw, everywhere, stm, with_constants, with_each
from problems import assert_same, net_loss, small_net, snapshot, train_net
from torch import nn
from torch.optim import lr_scheduler

from torchdec import PPS, Decentralized, Dithering, Int8, RandK, TopK


def an_overflow_skips_the_update_and_not_the_exchange(rank, make):
    for unscale in (False, True):
        scaled, plain = small_net(dtype=torch.float32), small_net(dtype=torch.float32)
        ours, twin, scaler = make(scaled), make(plain), torch.amp.GradScaler("cpu")
        for step in range(5):
            overflow = (rank, step) == (1, 2)
            ours.zero_grad(), twin.zero_grad()
            loss = net_loss(scaled, ours.network, step)
            scaler.scale(loss * (math.inf if overflow else 1)).backward()
            if unscale:
                scaler.unscale_(ours)
            scaler.step(ours)
            scaler.update()
            loss = net_loss(plain, twin.network, step)
            if not overflow:
                loss.backward()
            twin.step()
        assert_same(snapshot(scaled), snapshot(plain))
        assert scaler.get_scale() == (2**15 if rank == 1 else 2**16)


def accumulating_clipping_and_closures_take_one_exchange_a_step(rank, make):
    optimizer = make(model := small_net())

    def closure():
        optimizer.zero_grad()
        for part in range(3):
            (loss := net_loss(model, optimizer.network, part)).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        return loss

    losses = [optimizer.step(closure) for _ in range(4)]
    assert losses[-1] < losses[0]
    assert optimizer.steps == optimizer.network.stats.rounds == 4


class Odd(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(4, 3), nn.Linear(3, 4, bias=False)
        self.head.weight = self.table.weight
        self.scalar, self.empty = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.ones(0, 2))
        self.strided = nn.Parameter(torch.ones(4, 6).T[::2])
        self.rare, self.frozen = nn.Parameter(torch.ones(4)), nn.Parameter(torch.randn(9999), False)

    def forward(self, rank):
        hidden = self.table(torch.arange(4))
        y = self.scalar * self.head(hidden) + hidden @ self.strided + self.empty.sum()
        return y + (self.rare if rank == 1 else 1)


def odd_parameters_train_and_keep_their_form(rank, make):
    torch.manual_seed(rank)
    optimizer = make(model := Odd())
    first, strides = model(rank).square().mean().item(), model.strided.stride()
    for _ in range(60):
        optimizer.zero_grad()
        (loss := model(rank).square().mean()).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    assert loss < first / 10
    assert (model.rare != 1).all()
    assert model.head.weight is model.table.weight
    assert model.strided.stride() == strides
    assert_same(*everywhere(model.frozen.data)[:2])
    assert optimizer.network.stats.bytes_sent < model.frozen.nbytes


def sparse_gradients_equal_dense_ones(rank, make):
    tables = []
    for sparse in (False, True):
        torch.manual_seed(0)
        tables.append(table := nn.Embedding(5, 2, sparse=sparse))
        sgd = torch.optim.SGD(table.parameters(), 0.1)
        optimizer = stm(table) if make is stm else Decentralized(sgd)
        for step in range(4):
            optimizer.zero_grad()
            table(torch.tensor([rank, step, step])).square().sum().backward()
            optimizer.step()
    torch.testing.assert_close(tables[0].weight, tables[1].weight)


def rates_may_touch_zero(rank, make):
    schedulers = [
        partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: step % 20 / 20),
        partial(lr_scheduler.CyclicLR, base_lr=0, max_lr=0.02, step_size_up=10),
        partial(lr_scheduler.CosineAnnealingWarmRestarts, T_0=15),
    ]
    for scheduler in schedulers:
        optimizer = make(model := small_net())
        before = net_loss(model, optimizer.network, 0)
        train_net(model, optimizer, 60, scheduler(optimizer))
        assert net_loss(model, optimizer.network, 0) < before / 2


def a_bf16_model_keeps_float32_state(rank, make):
    optimizer = make(model := small_net(dtype=torch.bfloat16))
    train_net(model, optimizer, 3)
    optimizer.load_state_dict(optimizer.state_dict())
    state = [value for values in optimizer.state.values() for value in values.values()]
    assert {value.dtype for value in state} == {torch.float32}
    train_net(model, optimizer, 1)
    assert {param.dtype for param in model.parameters()} == {torch.bfloat16}


def changed_parameters_take_effect(rank, make):
    optimizer = make(model := nn.Linear(2, 1))
    optimizer.step()
    model.bias.data.fill_(10.0 * rank)
    for _ in range(300):
        optimizer.step()
    assert model.bias.item() == pytest.approx(5, abs=1e-3)


def the_averaged_model_is_an_ordinary_one(rank, make):
    optimizer = make(model := small_net())
    train_net(model, optimizer, 5)
    states = everywhere(snapshot(model))
    with optimizer.averaged():
        (exported := small_net(seed=9)).load_state_dict(model.state_dict())
    mean = sum(state["1.running_mean"] for state in states) / len(states)
    torch.testing.assert_close(exported[1].running_mean, mean)
    assert_same(snapshot(model), states[rank])


def nothing_moves_when_nodes_agree(rank, make):
    for compressor in (PPS(samples=3), TopK(2), RandK(2), Dithering(), Int8()):
        model = nn.Linear(9, 3)
        nn.init.zeros_(model.bias)
        optimizer = make(model, compressor=compressor)
        before = snapshot(model)
        for _ in range(3):
            optimizer.step()
        assert_same(snapshot(model), before)


def ddp_gets_a_warning(rank, make):
    with pytest.warns(UserWarning, match="Drop the wrapper"):
        make(nn.parallel.DistributedDataParallel(small_net()))


def a_compiled_model_trains_the_same(rank, make):
    make(torch.compile(nn.Linear(2, 2), backend="eager")).step()
    plain, model = small_net(), small_net()
    compiled = torch.compile(model, backend="aot_eager")
    train_net(plain, make(plain), 4)
    optimizer = make(compiled)
    train_net(compiled, optimizer, 3)
    torch.compile(train_net, backend="eager")(model, optimizer, 1)
    torch.testing.assert_close(snapshot(model), snapshot(plain))


def steps_leave_no_objects_behind(rank, make):
    optimizer, counts = make(model := small_net(), compressor=Int8()), []
    for _ in range(2):
        train_net(model, optimizer, 100)
        with optimizer.averaged():
            gc.collect()
            counts.append(len(gc.get_objects()))
    assert counts[1] < counts[0] + 50


SCENARIOS = [
    an_overflow_skips_the_update_and_not_the_exchange,
    accumulating_clipping_and_closures_take_one_exchange_a_step,
    odd_parameters_train_and_keep_their_form,
    sparse_gradients_equal_dense_ones,
    rates_may_touch_zero,
    a_bf16_model_keeps_float32_state,
    changed_parameters_take_effect,
    the_averaged_model_is_an_ordinary_one,
    nothing_moves_when_nodes_agree,
    ddp_gets_a_warning,
    a_compiled_model_trains_the_same,
    steps_leave_no_objects_behind,
]


@pytest.mark.processes
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_scenario(scenario):
    assert ranks.run(2, with_each, scenario, [stm, adamw]) == [0, 1]


@pytest.mark.processes
def test_an_overflow_with_known_constants():
    assert ranks.run(2, with_each, SCENARIOS[0], [with_constants]) == [0, 1]


@pytest.mark.processes
def test_ending_with_an_exchange_in_flight_is_quiet(tmp_path):
    script = """
        import os, time, torch, torchdec
        model = torch.nn.Linear(1000, 1000)
        optimizer = torchdec.DecentralizedSTM(model, lr=0.1)
        optimizer.step()
        time.sleep(int(os.environ["RANK"]))
        optimizer.step()
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = ranks.python(tmp_path / "script.py", ranks=2)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
