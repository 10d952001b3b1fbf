import io

import pytest
import ranks
import torch
from problems import assert_same, small_net, snapshot, train_net

import torchdec
from torchdec import L1, PPS, Cast, DecentralizedSTM, QuadraticPenalty, simulate

CASES = [
    ("one-peer", torch.float32, {"lr": 0.05, "prox": L1(1e-3)}),
    ("one-peer", torch.bfloat16, {"lr": 0.05, "overlap": False}),
    ("one-peer", torch.float32, {"lr": 0.05, "compressor": PPS(fraction=0.2)}),
    ("ring", torch.float32, {"lr": 0.05, "penalty": QuadraticPenalty(2.0)}),
    ("one-peer", torch.bfloat16, {"L": 10.0}),
    ("path", torch.float32, {"L": 10.0, "mu": 0.1, "compressor": Cast(torch.bfloat16)}),
]


class Run:
    def __init__(self, network, dtype, options, seed=0):
        self.model = network.replicate(small_net(seed, dtype=dtype))
        self.optimizer = DecentralizedSTM(self.model, network=network, **options)
        self.parts = [self.model, self.optimizer]
        self.scheduler = None
        if "lr" in options:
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
    for saved_at in (0, 3):
        run = Run(open_network(topology), dtype, options)
        run.train(saved_at)
        saved = run.save()
        expected = run.train(4)
        # A new job takes the checkpoint, and so does the old one with its exchange in flight.
        for resumed in (Run(open_network(topology), dtype, options, seed=1), run):
            resumed.load(saved)
            resumed.load(resumed.save())
            assert_same(resumed.train(4), expected)


@pytest.mark.parametrize(("topology", "dtype", "options"), CASES, ids=repr)
def test_a_simulation_resumes_to_the_bit(topology, dtype, options):
    check_resume(lambda name: simulate(name, 3), topology, dtype, options)


def resume_all_cases(rank):
    for case in CASES:
        check_resume(torchdec.connect, *case)
    return rank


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
        (3, {"lr": 0.05, "compressor": PPS(samples=3)}, "compressor"),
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
