"""Running a function on several real processes."""

import atexit
import gc
import io
import multiprocessing.connection
import os
import pickle
import runpy
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import torch

# Ranks fork from a server that has imported torch once, which saves seconds for each.
CONTEXT = multiprocessing.get_context("forkserver")
PRELOADED = ["torch", "torch._dynamo", "torchdec", "pytest", "sklearn.datasets"]
FRAMEWORKS = [f"torchdec.integrations.{name}" for name in ("lightning", "transformers")]
FRAMEWORKS += ["peft", "transformers.models.gpt2.modeling_gpt2"]
CONTEXT.set_forkserver_preload(PRELOADED)
ROOT = Path(__file__).parent.parent
STARTUP = ROOT / "tests" / "startup"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.getenv("PYTHONPATH"), str(STARTUP)]))
allowed = True
_UNMARKED = "a test that starts processes needs @pytest.mark.processes"


@dataclass
class Failure:
    kind: type
    message: str
    trace: str = ""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _main(function, args, rank, size, port, folder):
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    # torch's store asks DNS for each client's name, and waits five seconds if that query gets lost.
    os.environ["RES_OPTIONS"] = "attempts:0"
    torch.set_num_threads(1)
    atexit._clear()
    gc.freeze()  # Going through the objects of all imports takes longer than most tests.
    try:
        result = function(rank, *args)
    except Exception as error:
        result = Failure(type(error), str(error), traceback.format_exc())
        sys.last_value = error  # as the interpreter sets it before exiting
    Path(folder, str(rank)).write_bytes(pickle.dumps(result))
    atexit._run_exitfuncs()  # multiprocessing would skip them


def outcomes(size, function, *args, timeout=90, doomed=(), restart=False):
    """Each rank's `function(rank, *args)`, or its `Failure`. Ranks in `doomed` may never end.

    With `restart`, a rank that is killed is started again.
    """
    assert allowed, _UNMARKED
    port, processes = free_port(), {}

    def start(rank):
        processes[rank] = CONTEXT.Process(
            target=_main, args=(function, args, rank, size, port, folder)
        )
        processes[rank].start()

    with tempfile.TemporaryDirectory() as folder:
        deadline, running = time.monotonic() + timeout, set(range(size)).difference(doomed)
        try:
            for rank in range(size):
                start(rank)
            while running:
                ends = {processes[rank].sentinel: rank for rank in running}
                ended = multiprocessing.connection.wait(ends, deadline - time.monotonic())
                assert ended, f"the ranks {running} hang. {_traces(_results(folder, size))}"
                for rank in map(ends.get, ended):
                    processes[rank].join()
                    if restart and processes[rank].exitcode == -signal.SIGKILL:
                        start(rank)
                        continue
                    running.remove(rank)
                    assert not processes[rank].exitcode, f"rank {rank}: {processes[rank].exitcode}"
        finally:
            for process in processes.values():
                process.kill()
                process.join()
        return _results(folder, size)


def _results(folder, size):
    files = [Path(folder, str(rank)) for rank in range(size)]
    return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]


def _traces(results):
    return "\n".join(result.trace for result in results if isinstance(result, Failure))


def run(size, function, *args, **options):
    """Like `outcomes`, but no rank may fail."""
    results = outcomes(size, function, *args, **options)
    assert not _traces(results), _traces(results)
    return results


def script(path, *arguments):
    """Run a script in this process, which saves a new interpreter's imports."""
    before, sys.argv = sys.argv, list(map(str, [path, *arguments]))
    try:
        runpy.run_path(str(ROOT / path), run_name="__main__")
    finally:
        sys.argv = before


def printed(rank, path, *arguments):
    """For `run`: what a script writes to its output and to its errors."""
    sys.path.insert(0, str((ROOT / path).parent))
    with redirect_stdout(io.StringIO()) as output, redirect_stderr(io.StringIO()) as errors:
        script(path, *arguments)
    return output.getvalue(), errors.getvalue()


def python(*arguments, ranks=None, flags=(), timeout=150):
    """Run a script as a user would: under plain python, or under torchrun with `ranks`."""
    assert allowed, _UNMARKED
    launcher = ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}", *flags]
    return subprocess.run(
        [sys.executable, *(launcher if ranks else []), *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def by_hand(size, *arguments, timeout=90):
    """Start a script once for each rank, as a shell would. Returns each status and error output."""
    assert allowed, _UNMARKED
    job = {"WORLD_SIZE": str(size), "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    command, options = (
        [sys.executable, *map(str, arguments)],
        {"stderr": subprocess.PIPE, "text": True},
    )
    processes = [
        subprocess.Popen(command, env=os.environ | job | {"RANK": str(rank)}, **options)
        for rank in range(size)
    ]
    try:
        errors = [process.communicate(timeout=timeout)[1] for process in processes]
        return [
            (process.returncode, error) for process, error in zip(processes, errors, strict=True)
        ]
    finally:
        for process in processes:
            process.kill()


def kill():
    os.kill(os.getpid(), signal.SIGKILL)
