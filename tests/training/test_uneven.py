"""Ranks that take different numbers of steps."""

import os
import signal
import textwrap

import memory
import pytest
import ranks
import torch
from loops import adamw, everywhere, stm, with_constants, with_each
from problems import assert_same, small_net, snapshot, train_net

import torchdec
from torchdec import L1, Box, Checkpoints, DecentralizedSTM, Int8, Outer

SHARDS = [9, 14, 11]
OPTIONS = [
    {},
    {"overlap": False, "compressor": Int8()},
    {"local_steps": 4},
    {"local_steps": 4, "fragments": 2, "outer": Outer(1, 0.5)},
    {"traffic": 1 / 20},
    {"tracking": True},
]


def parameters(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def waiting_equals_steps_without_gradients(rank, make):
    for options in OPTIONS[: 1 if make is with_constants else -1]:
        network, results = torchdec.connect("path"), []
        for padded in (False, True):
            optimizer = make(model := small_net(), network=network, **options)
            for epoch in (1, 2):
                for step in range(max(SHARDS) if padded else SHARDS[rank]):
                    optimizer.zero_grad()
                    if step < SHARDS[rank]:
                        model(
                            torch.randn(4, 5, generator=seeded(rank, step)).double()
                        ).std().backward()
                    optimizer.step()
                with torch.inference_mode(), optimizer.averaged():
                    results.append(snapshot(model))
                assert padded or optimizer.steps == epoch * SHARDS[rank]
        assert_same(results[1], results[3])
        torch.testing.assert_close(*everywhere(results[1]["0.weight"])[:2], atol=0, rtol=0)


def seeded(rank, step):
    return torch.Generator().manual_seed(100 * rank + step)


def a_resume_is_exact_and_gives_each_its_own_steps(rank, make, folder):
    for index, options in enumerate([{}, {"traffic": 1 / 20}]):
        models = []
        for resumed in (False, True):
            optimizer = make(model := small_net(), **options)
            checkpoints = Checkpoints(folder / f"{make.__name__}{index}", optimizer)
            assert checkpoints.restore() == SHARDS[rank] * resumed
            while optimizer.steps < SHARDS[rank]:
                train_net(model, optimizer, 1)
                if optimizer.steps % 5 == 0:  # Rank 0 gets to one of these, and the others to two.
                    checkpoints.save()
            with optimizer.averaged():
                pass
            checkpoints.save()
            train_net(model, optimizer, 3 + rank)
            with optimizer.averaged():
                models.append(snapshot(model))
        assert_same(*models)


def two_optimizers_keep_their_order(rank, make):
    network = torchdec.connect("path")
    pairs = [
        (m, make(m, network=network, local_steps=h))
        for m, h in [(small_net(), 1), (small_net(1), 5)]
    ]
    for _ in range(SHARDS[rank]):
        train_net(*pairs[0], 2)
        train_net(*pairs[1], 1)
    for model, optimizer in pairs:
        with optimizer.averaged():
            torch.testing.assert_close(*everywhere(parameters(model))[:2], atol=0, rtol=0)


def a_waiting_rank_adds_nothing(rank, make):
    """Rank 0 has no data at all. Neither its weight decay nor its prox may shrink the mean."""
    for prox in (L1(1.0), Box(-1.0, 9.0)):
        x = torch.ones(4, requires_grad=True)
        lr = 0.1 * (rank == 0)
        sgd = torch.optim.SGD([x], lr, weight_decay=1.0)
        optimizer = torchdec.Decentralized(sgd, prox=prox)
        x.grad = torch.ones(4)
        for _ in range(6 * (rank > 0)):
            optimizer.step()
        with optimizer.averaged():
            assert x.tolist() == [1.0] * 4


def tracking_does_not_stall_the_others(rank, make):
    x = torch.zeros(4, requires_grad=True)
    optimizer = DecentralizedSTM([x], 0.1, 0.5, tracking=True)
    for _ in range(90 if rank else 10):
        x.grad = x.detach() - (5.0 if optimizer.steps > 10 else rank)
        optimizer.step()
    with optimizer.averaged():
        assert x.tolist() == pytest.approx([5.0] * 4, abs=0.05)


def extragradient_waits_too(rank, make):
    x = torch.zeros(2, requires_grad=True)
    optimizer = torchdec.Extragradient([x], 0.3)
    for _ in range(5 * SHARDS[rank]):
        optimizer.step(lambda: (x - 2).square().sum().div(2).backward())
    with optimizer.averaged():
        assert x.tolist() == pytest.approx([2, 2], abs=1e-3)


@pytest.mark.processes
@pytest.mark.parametrize(
    ("scenario", "makers"),
    [
        (waiting_equals_steps_without_gradients, [stm, adamw, with_constants]),
        (two_optimizers_keep_their_order, [stm, adamw]),
        (a_waiting_rank_adds_nothing, [None]),
        (tracking_does_not_stall_the_others, [None]),
        (extragradient_waits_too, [None]),
    ],
)
def test_a_scenario(scenario, makers):
    assert ranks.run(3, with_each, scenario, makers) == [0, 1, 2]


@pytest.mark.processes
def test_checkpoints_are_matched_by_round(tmp_path):
    scenario = a_resume_is_exact_and_gives_each_its_own_steps
    assert ranks.run(3, with_each, scenario, [stm, adamw], tmp_path) == [0, 1, 2]


def last_calls_get_the_last_model(rank, make, folder):
    optimizer = make(model := small_net())
    latest, final = (Checkpoints(folder / make.__name__ / name, optimizer) for name in "ab")
    for _ in range([9, 23, 11][rank]):
        train_net(model, optimizer, 1)
        if optimizer.steps % 10 == 0:
            with optimizer.averaged():
                pass
            latest.save()
    if make is stm:
        final.save()
    with optimizer.averaged():
        assert optimizer.network.stats.rounds == 23
    saved = [sorted(path.name[:6] for path in c._files.path.glob("*.pt")) for c in (latest, final)]
    assert saved == [["step10"] * 3 + ["step20"] * 3, ["step23"] * 3 * (make is stm)]


@pytest.mark.processes
def test_a_short_ranks_last_calls_are_not_taken_for_the_others_routine_ones(tmp_path):
    assert ranks.run(3, with_each, last_calls_get_the_last_model, [stm, adamw], tmp_path) == [
        0,
        1,
        2,
    ]


def ends_early(rank, folder, options):
    optimizer = stm(model := small_net(), **options)
    checkpoints = Checkpoints(folder, optimizer)
    train_net(model, optimizer, SHARDS[rank])
    if rank == 1:
        checkpoints.save()
        with optimizer.averaged():
            return snapshot(model)
    return None


@pytest.mark.processes
@pytest.mark.parametrize("options", [{}, {"traffic": 1 / 20}])
def test_ranks_at_their_exit_answer_rounds_saves_and_means(options, tmp_path):
    mean = ranks.run(3, ends_early, tmp_path, options)[1]
    saved = [torch.load(tmp_path / f"step14-rank{r}-of-3.pt")["parts"] for r in range(3)]
    assert [parts["optimizer"]["torchdec"]["steps"] for parts in saved] == SHARDS
    torch.testing.assert_close(mean["0.weight"], sum(p["model"]["0.weight"] for p in saved) / 3)


@pytest.mark.processes
def test_a_script_whose_variables_are_gone_at_its_exit(tmp_path):
    script = """
        import os, sys, torch, torchdec
        def main():
            optimizer = torchdec.DecentralizedSTM(torch.nn.Linear(9, 9), lr=0.1)
            for _ in range(3 + 20 * int(os.environ["RANK"])):
                optimizer.step()
            torch.distributed.destroy_process_group()
        sys.exit(main())
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    done = ranks.python(tmp_path / "script.py", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stderr == "rank 0 is at its end, and only joins the others' exchanges.\n"


EXITS = """
    import os, sys, torch, torchdec
    rank, caught = int(os.environ["RANK"]), sys.argv[1] == "caught"
    optimizer = torchdec.DecentralizedSTM(torch.nn.Linear(9, 9), lr=0.1)
    for _ in range(3 + 20 * rank):
        optimizer.step()
    try:
        sys.exit(2 * (rank == 0))
    except SystemExit as exit:
        if not caught or exit.code == 0:
            raise
"""


@pytest.mark.processes
def test_a_failing_exit_leaves_at_once_unless_it_is_caught(tmp_path):
    (script := tmp_path / "script.py").write_text(textwrap.dedent(EXITS))
    (first, _), (second, error) = ranks.by_hand(2, script, "raised")
    assert (first, second) == (2, 1)
    assert "RuntimeError: rank 0 closed" in error
    assert [status for status, _ in ranks.by_hand(2, script, "caught")] == [0, 0]


def evaluates_in_two_files(rank):
    """Rank 0 ends early, in a call that has the same line as the others' routine one."""
    source = "def mean(optimizer, x):\n    with optimizer.averaged():\n        return x.item()"
    routine, final = ({"__name__": name} for name in ("routine", "final"))
    exec(source, routine), exec(source, final)
    optimizer = DecentralizedSTM([x := torch.zeros(1, requires_grad=True)], 0.1, 0.0)
    for step in range(1, [3, 13][rank]):
        x.grad = -torch.ones(1)
        optimizer.step()
        if step % 2 == 0:
            routine["mean"](optimizer, x)
    return final["mean"](optimizer, x)


def test_calls_at_the_same_line_of_two_files_are_told_apart():
    assert memory.run(2, evaluates_in_two_files) == [pytest.approx(0.1 * (2 + 12) / 2)] * 2


def misuses(rank, fault, folder):
    network = torchdec.connect("path", timeout=30)
    if fault == "planned":
        x = torch.zeros(2, requires_grad=True)
        optimizer = torchdec.DualSTM([x], L=1.0, mu=1.0, network=network)
        for _ in range(2 + rank):
            optimizer.step(lambda: (x - rank).square().sum().div(2).backward())
    else:
        optimizer = stm(model := small_net(), network=network)
        checkpoints = Checkpoints(folder, optimizer)
        train_net(model, optimizer, 3)
    if rank == 0 and fault == "saves alone":
        checkpoints.save()
    if rank == 0 and fault == "adds a group":
        optimizer.add_param_group({"params": [torch.ones(2, requires_grad=True)]})
    if fault == "saves alone":
        train_net(model, optimizer, 3)
    with optimizer.averaged():
        pass


@pytest.mark.processes
def test_a_call_that_the_others_never_make_is_an_error(tmp_path):
    failure, *_ = ranks.outcomes(3, misuses, "saves alone", tmp_path, timeout=25)
    assert "rank 0 is saving or restoring the job, while rank 1 is at its end" in failure.message


@pytest.mark.processes
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("adds a group", "rank 0 is making an optimizer, adding parameters"),
        ("planned", "needs every node in every step"),
    ],
)
def test_what_cannot_work_is_an_error_on_all_ranks(fault, words, tmp_path):
    for failure in ranks.outcomes(3, misuses, fault, tmp_path, timeout=25):
        assert words in failure.message


def waits_long(rank):
    optimizer = stm(torch.nn.Linear(1, 1), network=torchdec.connect(timeout=2))
    for _ in range(110 * rank):
        memory.world().sleep(0.04)
        optimizer.step()
    with optimizer.averaged():
        return optimizer.steps


def test_a_wait_may_outlast_the_timeout_and_a_very_long_one_warns():
    with pytest.warns(UserWarning, match="rank 0 .* makes a call alone") as caught:
        assert memory.run(2, waits_long) == [0, 110]
    assert len(caught) == 1


def loses_the_longest_shard(rank):
    optimizer = stm(model := small_net(), network=torchdec.connect("ring", on_failure="continue"))
    train_net(model, optimizer, [9, 14, 11, 3][rank])
    if rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    with optimizer.averaged():
        return parameters(model).tolist(), optimizer.network.reachable


@pytest.mark.processes
def test_survivors_meet_without_the_rank_that_was_ahead():
    first, _, *others = ranks.run(4, loses_the_longest_shard, doomed=[1])
    assert others == [first] * 2
    assert first[1] == [0, 2, 3]
