"""Monitor's logs, as TensorBoard's own reader sees them."""

import io
import time

import memory
import networkx as nx
import pytest
import ranks
import torch
from PIL import Image
from problems import Quadratic, metropolis
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchdec
from torchdec import Monitor


def read(folder):
    events = EventAccumulator(str(folder)).Reload()
    tags = events.Tags()["scalars"]
    return {tag: {e.step: e.value for e in events.Scalars(tag)} for tag in tags}, events


def test_each_simulated_node_gets_its_own_figures(tmp_path):
    problem, network = Quadratic(3), torchdec.simulate("path", 3)
    wire = torchdec.Cast(torch.float32)
    x, optimizer = problem.start(network, lr=0.1, overlap=False, momentum=0, compressor=wire)
    monitor = Monitor(optimizer, tmp_path, every=2)
    for step in range(1, 5):
        sent = x.detach() - 0.1 * problem.gradient(x.detach())
        problem.advance(x, optimizer, 1)
        monitor.log(step * torch.tensor([1.0, 2.0, 3.0]), batch_size=7)
    monitor.log(accuracy=0.5)
    pull = ((metropolis(nx.path_graph(3)) - torch.eye(3)) @ sent).norm(dim=1)
    for node in range(3):
        scalars, _ = read(tmp_path / f"node-{node}")
        assert scalars["loss"] == {1: node + 1, 2: 2 * (node + 1), 4: 3.5 * (node + 1)}
        assert scalars["disagreement"][4] == pytest.approx(pull[node].item(), rel=1e-5)
        assert scalars["traffic/bytes_sent"][4] == 4 * (24 + 12) * (1 + node % 2)
        last = {
            "traffic/rounds": 4,
            "traffic/compression_ratio": 2,
            "batch_size": 7,
            "accuracy": 0.5,
        }
        assert {tag: scalars[tag][4] for tag in last} == last
    (picture,) = read(tmp_path / "node-0")[1].Images("graph")
    assert len(Image.open(io.BytesIO(picture.encoded_image_string)).getcolors(10**6)) > 3


@pytest.mark.parametrize("every", [1, 4])
def test_the_disagreement_of_fragments_is_that_of_the_whole_model(tmp_path, every):
    x = torch.zeros(2, 400, requires_grad=True)
    options = {"consensus": torchdec.TreeAverage(), "local_steps": 4, "fragments": 4}
    optimizer = torchdec.DecentralizedSTM(
        [x], 1, 0, network=torchdec.simulate("ring", 2), **options
    )
    monitor = Monitor(optimizer, tmp_path, every=every)
    for _ in range(24):
        x.grad = torch.tensor([[1.0], [-1.0]]).expand_as(x)
        optimizer.step()
        monitor.log()
    # In four steps, each of 400 entries drifts by 4 from the mean.
    assert list(read(tmp_path / "node-0")[0]["disagreement"].values())[-2:] == [80, 80]


def rank_2_is_slow(rank, folder):
    results = []
    for logged in (False, True):
        problem = Quadratic(3)
        x, optimizer = problem.start(torchdec.connect("path"), lr=0.1, overlap=False)
        monitor = Monitor(optimizer, folder, every=1) if logged else None
        for _ in range(3):
            time.sleep(0.4 * (rank == 2 and logged))
            problem.advance(x, optimizer, 1)
            if logged and rank > 0:  # Logging sends nothing, so not every rank has to.
                monitor.log(1.0)
        results.append((x.tolist(), optimizer.network.stats))
    return results


@pytest.mark.processes
def test_it_shows_which_neighbour_is_slow_and_changes_nothing(tmp_path):
    for plain, logged in ranks.run(3, rank_2_is_slow, tmp_path):
        assert plain == logged
    scalars, _ = read(tmp_path / "node-1")
    assert scalars["waiting_ms/rank_2"][3] > scalars["waiting_ms/rank_0"][3]


def steps_evenly(rank, folder):
    x = torch.zeros(25_000, requires_grad=True)
    optimizer = torchdec.DecentralizedSTM([x], lr=0.1, network="path")
    monitor = torchdec.Monitor(optimizer, folder, every=4)
    for _ in range(8):
        memory.world().sleep(0.5)
        optimizer.step()
        monitor.log()


def test_it_shows_the_step_time_and_each_links_use(tmp_path):
    memory.run(3, steps_evenly, tmp_path)
    scalars, _ = read(tmp_path / "node-0")
    assert scalars["step_ms"][8] == pytest.approx(500)
    assert scalars["link_mbit_s/rank_1"][8] == pytest.approx(25_000 * 32e-6 / 0.5)
    assert "link_mbit_s/rank_2" not in scalars


def test_a_resumed_run_replaces_what_the_crashed_one_wrote_since(tmp_path):
    problem = Quadratic(1)
    x, optimizer = problem.start(torchdec.connect(), lr=0.1)
    for attempt, steps in ((1.0, 4), (2.0, 1)):
        monitor = Monitor(optimizer, tmp_path, every=1)
        for _ in range(steps):
            problem.advance(x, optimizer, 1)
            monitor.log(attempt)
            if optimizer.steps == 2:
                saved = optimizer.state_dict()
        optimizer.load_state_dict(saved)
    assert read(tmp_path / "node-0")[0]["loss"] == {1: 1, 2: 1, 3: 2}


def test_by_default_it_thins_out_when_steps_are_short(tmp_path):
    problem = Quadratic(1)
    x, optimizer = problem.start(torchdec.connect(), lr=0.1)
    monitor = Monitor(optimizer, tmp_path)
    for _ in range(300):
        problem.advance(x, optimizer, 1)
        monitor.log(1.0)
    assert 3 < len(read(tmp_path / "node-0")[0]["loss"]) < 150


def test_rare_calls_local_steps_and_the_last_step_all_show(tmp_path):
    problem = Quadratic(2)
    x, optimizer = problem.start(torchdec.simulate("ring", 2), lr=0.1, local_steps=5)
    monitor = Monitor(optimizer, tmp_path, every=4)
    for step in range(30):
        problem.advance(x, optimizer, 1)
        if step % 4 == 0:
            monitor.log(1.0)
    monitor.flush()
    scalars, _ = read(tmp_path / "node-0")
    assert list(scalars["traffic/rounds"]) == [*range(1, 30, 4), 30]
    assert len(scalars["disagreement"]) >= 3


def test_bad_input(tmp_path):
    with pytest.raises(ValueError, match="takes a torchdec optimizer"):
        Monitor(torch.optim.SGD([torch.ones(1)]), tmp_path)
    _, optimizer = Quadratic(3).start(torchdec.simulate("ring", 3), lr=0.1)
    with pytest.raises(ValueError, match="loss has 2 values for 3"):
        Monitor(optimizer, tmp_path).log(torch.ones(2))
