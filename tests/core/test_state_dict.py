import io

import pytest
import ranks
import torch
from problems import assert_same, random_graphs, small_net, snapshot, train_net

import torchdec
from torchdec import (
    L1,
    PPS,
    Cast,
    Decentralized,
    DecentralizedSTM,
    Dithering,
    Int8,
    QuadraticPenalty,
    RandK,
    TopK,
    simulate,
)

CASES = [
    ("one-peer", torch.float32, {"lr": 0.05, "prox": L1(1e-3)}),
    ("one-peer", torch.bfloat16, {"lr": 0.05, "overlap": False}),
    ("one-peer", torch.float32, {"lr": 0.05, "compressor": PPS(fraction=0.2)}),
    ("ring", torch.float32, {"lr": 0.05, "penalty": QuadraticPenalty(2.0)}),
    ("one-peer", torch.bfloat16, {"L": 10.0}),
    ("path", torch.float32, {"L": 10.0, "mu": 0.1, "compressor": Cast(torch.bfloat16)}),
    ("ring", torch.float32, {"lr": 0.05, "compressor": TopK(9), "local_steps": 2}),
    ("one-peer", torch.float32, {"lr": 0.05, "compressor": Dithering(3)}),
    ("ring", torch.float64, {"L": 10.0, "compressor": RandK(fraction=0.8)}),
    (random_graphs(3, 0.6), torch.float32, {"L": 10.0}),
    (random_graphs(3, 0.6), torch.float32, {"lr": 0.05, "compressor": Cast(torch.float16)}),
    ("one-peer", torch.bfloat16, {"wrap": torch.optim.AdamW, "compressor": Int8()}),
    ("ring", torch.float32, {"wrap": torch.optim.NAdam, "overlap": False}),
]


class Run:
    def __init__(self, network, dtype, options, seed=0):
        self.model = network.replicate(small_net(seed, dtype=dtype))
        options = dict(options, network=network)
        if "wrap" in options:
            inner = options.pop("wrap")(self.model.parameters(), lr=0.01)
            self.optimizer = Decentralized(inner, model=self.model, **options)
        else:
            self.optimizer = DecentralizedSTM(self.model, **options)
        self.parts = [self.model, self.optimizer]
        self.scheduler = None
        if "L" not in options:
            self.scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(self.optimizer, 20)
            self.parts.append(self.scheduler)

    def train(self, steps):
        train_net(self.model, self.optimizer, steps, self.scheduler)
        return snapshot(self.model)

    def save(self):
        torch.save([part.state_dict() for part in self.parts], file := io.BytesIO())
        return file.getvalue()

    def load(self, data):
        states = torch.load(io.BytesIO(data), weights_only=True)
        for part, state in zip(self.parts, states, strict=True):
            part.load_state_dict(state)


def check_resume(open_network, topology, dtype, options):
    network = open_network(topology)
    for saved_at in (0, 3):
        run = Run(network, dtype, options)
        run.train(saved_at)
        saved = run.save()
        expected = run.train(4)
        # A new job takes the checkpoint, and so does the old one with its exchange in flight.
        for resumed in (Run(network, dtype, options, seed=1), run):
            resumed.load(saved)
            resumed.load(resumed.save())
            assert_same(resumed.train(4), expected)


@pytest.mark.slow
@pytest.mark.parametrize(("topology", "dtype", "options"), CASES)
def test_a_simulation_resumes_to_the_bit(topology, dtype, options):
    check_resume(lambda name: simulate(name, 3), topology, dtype, options)


def resume_all_cases(rank):
    for case in CASES:
        check_resume(torchdec.connect, *case)
    return rank


@pytest.mark.processes
def test_processes_resume_to_the_bit():
    assert ranks.run(3, resume_all_cases) == [0, 1, 2]


def test_a_state_dict_is_a_copy():
    run = Run(simulate("ring", 3), torch.float32, {"lr": 0.05})
    run.train(2)
    weights, state = snapshot(run.model), run.optimizer.state_dict()
    run.scheduler = None
    expected = run.train(3)
    for _ in range(2):
        run.model.load_state_dict(weights)
        run.optimizer.load_state_dict(state)
        assert_same(run.train(3), expected)


@pytest.mark.parametrize(
    ("nodes", "options", "message"),
    [
        (4, {"lr": 0.05}, "number of nodes: it has 3, but this optimizer has 4.*averaged"),
        (3, {"L": 1.0}, "method"),
        (3, {"lr": 0.05, "tracking": True}, "channels"),
    ],
)
def test_a_checkpoint_from_another_set_up_is_refused(nodes, options, message):
    state = Run(simulate("ring", 3), torch.float32, {"lr": 0.05}).optimizer.state_dict()
    with pytest.raises(ValueError, match=message):
        Run(simulate("ring", nodes), torch.float32, options).optimizer.load_state_dict(state)


def test_foreign_and_future_checkpoints_are_refused():
    model = small_net()
    optimizer = DecentralizedSTM(model, lr=0.1)
    with pytest.raises(ValueError, match="not the state_dict"):
        optimizer.load_state_dict(torch.optim.SGD(model.parameters()).state_dict())
    state = optimizer.state_dict()
    state["torchdec"]["format"] += 1
    with pytest.raises(ValueError, match="Upgrade torchdec"):
        optimizer.load_state_dict(state)


def test_a_checkpoints_constants_hold_with_a_warning():
    state = DecentralizedSTM(small_net(), L=1.0).state_dict()
    with pytest.warns(UserWarning, match="checkpoint's L=1 and mu=0"):
        DecentralizedSTM(small_net(), L=50.0).load_state_dict(state)


def misuses_checkpoints(rank):
    run = Run(torchdec.connect("path"), torch.float32, {"lr": 0.05})
    run.train(2)
    older = run.save()
    run.train(1)
    if rank == 0:
        run.load(run.save())  # Neither call waits for the others.
    shared = [run.save()]
    torch.distributed.broadcast_object_list(shared)
    if rank > 0:
        with pytest.warns(UserWarning, match="the resume is not exact"):
            run.load(shared[0])
    run.load(older if rank == 2 else run.save())
    run.train(1)


@pytest.mark.processes
def test_ranks_must_load_states_of_one_step():
    for failure in ranks.outcomes(3, misuses_checkpoints):
        assert failure.kind is ValueError
        assert "rank 2 has step 2, but rank 0 has step 3" in failure.message


def resumes_alone(rank):
    run = Run(torchdec.connect("one-peer", timeout=600), torch.float32, {"lr": 0.05})
    if rank == 3:
        run.load(run.save())
    run.train(20)


@pytest.mark.processes
def test_a_rank_that_resumes_alone_is_named_on_every_rank():
    for failure in ranks.outcomes(4, resumes_alone, timeout=60):
        assert "their checkpoint: rank 3 has step 0, but rank 0 has none" in failure.message
