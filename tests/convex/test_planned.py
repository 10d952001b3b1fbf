"""What every planned method owes its user, from one table."""

import io

import pytest
import ranks
import torch
from problems import Deviations, Quadratic, assert_same, conjugate_gradient, random_graphs

import torchdec as td
from torchdec import PPS, BatchSchedule, simulate

NODES, STEPS = 3, 9
SMOOTH, KINKED = Quadratic(NODES, n=2, condition=3), Deviations(NODES)
CURVED = {"L": SMOOTH.L, "mu": SMOOTH.mu}
NOISY = {"sigma": 0.1, "eps": 0.1, "gradient_bound": 2.0}
LIPSCHITZ = {"lipschitz": 3.0, "radius": 1.0, "eps": 2.0}
GROWING = BatchSchedule.pasechnyuk(
    sigma=1.0, dimension=2, l1_bound=1.0, steps=STEPS, eps=1.0, L=1.0, scale=1e-4
)
DUAL = {
    "PDSTM": (td.PDSTM, "path", {"mu": SMOOTH.mu}),
    "SPDSTM": (td.SPDSTM, "path", {"mu": SMOOTH.mu, **NOISY}),
    "DualSTM": (td.DualSTM, "path", {**CURVED, "compressor": td.Int8()}),
    "OGMG": (td.OGMG, "path", {"mu": SMOOTH.mu, "steps": STEPS}),
    "ROGMG": (td.ROGMG, "ring", CURVED),
    "RRMA": (td.RestartedRRMA, "ring", {**CURVED, **NOISY}),
    "ADOM": (td.ADOM, random_graphs(NODES, 0.7), CURVED),
    "quantized": (
        td.QuantizedPrimalDual,
        "path",
        {"mu": SMOOTH.mu, "sigma": 1.0, "gradient_bound": 2.0, "schedule": GROWING},
    ),
}
PRIMAL = {
    "quantized primal": (
        td.QuantizedPrimal,
        "complete",
        {"L": SMOOTH.L, "sigma": 1.0, "radius": 3.0, "compressor": PPS(2)},
    ),
    "Sliding": (td.Sliding, "path", {**LIPSCHITZ, "eps": 0.9}),
    "R-Sliding": (td.Sliding, "ring", {**LIPSCHITZ, "eps": 0.5, "mu": 3.0, "prox": td.Box(0, 1)}),
    "MSPD": (td.MSPD, "path", {**LIPSCHITZ, "eps": 0.8, "chebyshev": True, "mu": 6.0}),
    "DRS": (td.DRS, "one-peer", LIPSCHITZ),
    "strongly convex DRS": (td.DRS, "path", {**LIPSCHITZ, "mu": 4.0, "eps": 0.7}),
    "Extragradient": (td.Extragradient, "one-peer", {"lr": 0.2, "steps": STEPS}),
}
METHODS = DUAL | PRIMAL
CLOSURE = (td.Sliding, td.MSPD, td.DRS, td.Extragradient)


class Run:
    def __init__(self, name, open_network=lambda top: simulate(top, NODES), dtype=torch.float64):
        kind, topology, options = METHODS[name]
        self.network, self.dual = open_network(topology), name in DUAL
        self.x = torch.zeros(len(self.network.nodes), 2, dtype=dtype, requires_grad=True)
        self.optimizer = kind([self.x], network=self.network, **options)
        self.calls = 0

    def closure(self):
        self.calls += 1
        x, nodes = self.x.detach().double(), self.network.nodes
        if self.dual:
            self.x.grad = conjugate_gradient(SMOOTH, x, nodes).to(self.x)
        elif isinstance(self.optimizer, CLOSURE[:3]):
            KINKED.loss(self.x.double(), nodes).backward()
        else:
            self.x.grad = SMOOTH.gradient(x, nodes).to(self.x)
        return self.calls

    def advance(self, steps):
        for _ in range(steps):
            self.optimizer.step(self.closure)
        with self.optimizer.solution():
            answer = self.x.detach().clone()
        return torch.cat([self.x.detach(), answer], dim=1)

    def save(self):
        torch.save([self.x.detach(), self.optimizer.state_dict()], file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumes(name, *options):
    """The uninterrupted run's end and traffic, once resumed runs have been seen to reach it."""
    run = Run(name, *options)
    fresh = run.save()
    run.advance(4)
    halfway, expected, stats = run.save(), run.advance(STEPS - 4), vars(run.network.stats).copy()
    for (x, state), steps in ((fresh, STEPS), (halfway, STEPS - 4)):
        resumed = Run(name, lambda _: run.network, run.x.dtype)
        resumed.x.data.copy_(x)
        resumed.optimizer.load_state_dict(state)
        assert_same(resumed.advance(steps), expected)
    return expected, stats


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", METHODS)
def test_a_simulation_resumes_to_the_bit(name, dtype):
    result, _ = resumes(name, lambda topology: simulate(topology, NODES), dtype)
    assert result.isfinite().all()
    assert result.abs().max() > 0.01


def all_on_a_rank(rank):
    results = {name: resumes(name, td.connect) for name in METHODS}
    return results | {"bits": Run("quantized", td.connect).optimizer.budget.bits}


@pytest.mark.processes
def test_processes_resume_and_agree_with_the_simulator():
    results = ranks.run(NODES, all_on_a_rank)
    for name in METHODS:
        run, (ends, stats) = Run(name), zip(*(result[name] for result in results), strict=True)
        torch.testing.assert_close(torch.cat(ends), run.advance(STEPS), msg=name)
        assert {s["rounds"] for s in stats} == {run.network.stats.rounds}
        assert sum(s["bytes_sent"] for s in stats) == run.network.stats.bytes_sent
    assert [r["bits"] for r in results] == [8 * r["quantized"][1]["bytes_sent"] for r in results]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_a_budget_is_what_the_run_takes(name, monkeypatch):
    # It leaves out the search for a solution beyond the radius.
    monkeypatch.setattr(td.convex.nonsmooth.base.Search, "better_point", lambda *_: None)
    run = Run(name)
    optimizer, budget = run.optimizer, run.optimizer.budget
    while not optimizer.done and (budget or optimizer.steps < 3):
        first = run.calls + 1
        assert optimizer.step(run.closure) == first
    if budget is None:
        assert not optimizer.done
        return
    gradients = sum(getattr(optimizer, "schedule", [run.calls]))
    assert budget == (optimizer.steps, gradients, run.network.stats.rounds)
    if name == "quantized":
        assert budget.bits == 8 * run.network.stats.bytes_sent
        return
    with pytest.raises(RuntimeError, match="planned steps"):
        optimizer.step(run.closure)


@pytest.mark.parametrize("name", METHODS)
def test_misuse_is_refused(name):
    run, (kind, _, options) = Run(name), METHODS[name]
    with pytest.raises(
        (ValueError, RuntimeError), match="closure" if kind in CLOSURE else "backward"
    ):
        run.optimizer.step()
    with pytest.raises(ValueError, match=r'on_failure="continue"'):
        Run(name, lambda _: td.connect(on_failure="continue"))
    for key in options.keys() & {"L", "lipschitz", "radius", "eps", "gradient_bound", "lr"}:
        with pytest.raises(ValueError, match=f"{key} must be above zero"):
            kind([run.x], network=run.network, **options | {key: 0})
    if run.dual:
        with pytest.raises(ValueError, match="mu must be above zero"):
            kind([run.x], network=run.network, **options | {"mu": 0})
    if kind not in (td.ADOM, td.DRS, td.Extragradient):
        with pytest.raises(ValueError, match="needs a fixed graph"):
            Run(name, lambda _: simulate("one-peer", 4))
    if kind is not td.Extragradient:
        with pytest.raises(ValueError, match="make a new optimizer"):
            run.optimizer.add_param_group({"params": [torch.ones(NODES, requires_grad=True)]})
        run.advance(1)
        run.x.data += 1
        with pytest.raises(ValueError, match="parameters were changed"):
            run.advance(1)


def test_a_checkpoint_of_another_plan_is_refused():
    x = torch.zeros(2, requires_grad=True)
    state = td.MSPD([x], 1.0, 1.0, eps=0.1).state_dict()
    for changed, options in (("eps", (1.0, 1.0, 0.2)), ("lipschitz", (2.0, 1.0, 0.1))):
        with pytest.raises(ValueError, match=f"differs in its {changed}"):
            td.MSPD([x], *options).load_state_dict(state)
    with pytest.raises(ValueError, match="differs in its graph"):
        Run("PDSTM", lambda _: simulate("ring", 3)).optimizer.load_state_dict(
            Run("PDSTM").save()[1]
        )
