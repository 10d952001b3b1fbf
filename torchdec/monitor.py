"""TensorBoard logs of what each node does."""

import os
import secrets
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdec import _checks
from torchdec.core import Method, constants, workspace_of
from torchdec.topology import draw

# Unless told how often to write, a monitor keeps to this share of the time.
_SHARE = 0.01


class _Totals(NamedTuple):
    steps: int
    time: float
    waited: dict[int, float]
    sent: dict[int, int]


class Monitor:
    """Writes a TensorBoard run for each node, from what the node knows anyway. It sends nothing.

    | tag | value |
    | --- | --- |
    | `loss`, `batch_size` | as given; the loss is the mean since the last point |
    | `disagreement` | `‖(W − I)x‖` in the step's first round: the pull of the neighbours |
    | `traffic/rounds`, `traffic/bytes_sent` | so far |
    | `traffic/compression_ratio` | the uncompressed size over the message's |
    | `step_ms` | the time from one step to the next |
    | `link_mbit_s/rank_3` | the rate at which this node sends to that neighbour |
    | `waiting_ms/rank_3` | the time a step spent waiting for that neighbour |
    | `ranks/reachable`, `ranks/events` | their number; each loss and return, in words |
    | `graph` | a picture of the topology |

    Args:
        optimizer: Any torchdec optimizer.
        folder: Each node writes to a subfolder, such as `node-3`; a site's further ranks to
            `node-3-rank-1` and so on.
        every: Write a point every so many steps. By default, the least power of two that keeps
            writing under 1% of the time.

    Examples:
        >>> import tempfile, torchdec
        >>> model = torch.nn.Linear(2, 1)
        >>> optimizer = torchdec.DecentralizedSTM(model, lr=0.1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     monitor = Monitor(optimizer, folder)
        ...     (loss := model(torch.ones(2)).square().sum()).backward()
        ...     optimizer.step()
        ...     monitor.log(loss, batch_size=1)
        ...     os.listdir(folder)
        ['node-0']
    """

    def __init__(
        self,
        optimizer: Method,
        folder: str | os.PathLike[str] = "runs/torchdec",
        *,
        every: int | None = None,
    ) -> None:
        if not isinstance(optimizer, Method):
            raise ValueError(
                f"Monitor takes a torchdec optimizer, not a {type(optimizer).__name__}."
            )
        self._optimizer, self._network = optimizer, optimizer.network
        self._space = workspace_of(optimizer)
        self._comm, self._reducer = self._space.comm, self._space.reducer
        self._adaptive = every is None
        self._every = 1 if every is None else _checks.whole("every", every)
        digits = len(str(self._network.size - 1))
        rank = f"-rank-{self._comm.site.rank}" * bool(self._comm.site.rank)
        self._runs = [_Run(Path(folder, f"node-{n:0{digits}}{rank}")) for n in self._network.nodes]
        marked = [] if self._comm.simulated else self._network.nodes
        self._runs[0].write(0, picture=draw(self._network.topology, marked))
        self._losses: list[Any] = []
        self._last_event = -1
        self._squares: dict[range, Tensor] = {}
        self._before = self._totals()
        self._last: int | None = None
        self._batch_size: int | None = None
        # Whether the last point came before rounds had covered the whole model.
        self._blind = False
        self._since, self._cost = time.perf_counter(), 0.0
        self._reducer.wire.observer = self._measure

    def log(self, loss: Any = None, batch_size: int | None = None, **scalars: Any) -> None:
        """Call this after every `step()`.

        Args:
            loss: This node's. In the simulator, one for each node, or their sum.
            batch_size: By default that of the optimizer's schedule, if it has one.
            **scalars: More numbers, which are written at once, such as a test accuracy.
        """
        if loss is not None:
            self._losses.append(loss.detach() if isinstance(loss, Tensor) else loss)
        step, self._batch_size = self._optimizer.steps, batch_size
        events = [
            event for event in list(self._comm.membership.events) if event[0] > self._last_event
        ]
        if events or self._last is None or step // self._every > self._last // self._every:
            self.flush()
        if events:
            self._last_event = events[-1][0]
            self._runs[0].write(step, text="\n\n".join(words for _, words in events))
        if scalars:
            self._write(step, scalars)
        # Look at the next round, and with local steps or fragments wait for enough.
        due = (step + 1) % self._every == 0 or (self._blind and not self._covered())
        self._reducer.wire.observer = self._measure if due else None

    def flush(self) -> None:
        """Write a point for the last step now, as at the end of a run."""
        if self._optimizer.steps != self._last:
            self._add_point(self._optimizer.steps, self._batch_size)

    def _measure(self, columns: slice, difference: Tensor) -> None:
        """Take note of some columns of `(W − I)x`, unless this step has had it before."""
        if (key := range(self._reducer.width)[columns]) not in self._squares:
            start = time.perf_counter()
            # A method that sends more than the parameters puts them last.
            skip = max(0, self._reducer.width - self._space.layout.width - columns.start)
            self._squares[key] = difference[:, skip:].norm(dim=1).square()
            self._cost += time.perf_counter() - start

    def _covered(self) -> bool:
        return sum(map(len, self._squares)) >= self._reducer.width

    def _write(self, step: int, values: dict[str, Any]) -> None:
        columns = {
            tag: constants.per_node(tag, value, self._network) for tag, value in values.items()
        }
        for row, run in enumerate(self._runs):
            row_values = {tag: column[row] for tag, column in columns.items()}
            run.write(step, row_values, restart=self._last is None)

    def _add_point(self, step: int, batch_size: int | None) -> None:
        start = time.perf_counter()
        self._write(step, self._values(step, batch_size))
        self._losses, self._last, self._blind = [], step, not self._covered()
        if not self._blind:
            self._squares = {}
        now = time.perf_counter()
        if self._adaptive:
            share = (self._cost + now - start) / (now - self._since)
            if share > _SHARE:
                self._every *= 2
            elif share < _SHARE / 4:
                self._every = max(1, self._every // 2)
        self._since, self._cost = now, 0.0

    def _values(self, step: int, batch_size: int | None) -> dict[str, Any]:
        comm, reducer = self._comm, self._reducer
        dense = reducer.width * reducer.wire.like.itemsize
        values: dict[str, Any] = {
            "traffic/rounds": comm.stats.rounds,
            "traffic/bytes_sent": comm.sent,
            "traffic/compression_ratio": dense / reducer.round_bytes,
        }
        if comm.tolerant:
            values["ranks/reachable"] = len(comm.reachable())
        if self._losses:
            if isinstance(self._losses[0], Tensor):
                loss = torch.stack(self._losses).float().mean(dim=0)
            else:
                loss = torch.tensor(np.mean(self._losses, axis=0))
            values["loss"] = loss.flatten() if loss.numel() > 1 else loss.item() / len(self._runs)
        if self._covered():
            values["disagreement"] = torch.stack(list(self._squares.values())).sum(dim=0).sqrt()
        schedule = getattr(self._optimizer, "schedule", None)
        if batch_size is not None:
            values["batch_size"] = batch_size
        elif schedule is not None and step:
            values["batch_size"] = schedule[step - 1]
        before, self._before = self._before, self._totals()
        steps, seconds = max(1, self._before.steps - before.steps), self._before.time - before.time
        values["step_ms"] = 1000 * seconds / steps
        for peer, waited in self._before.waited.items():
            values[f"waiting_ms/rank_{peer}"] = 1000 * (waited - before.waited.get(peer, 0)) / steps
        for peer, sent in self._before.sent.items() if seconds else ():
            values[f"link_mbit_s/rank_{peer}"] = 8e-6 * (sent - before.sent.get(peer, 0)) / seconds
        return values

    def _totals(self) -> _Totals:
        transport = self._comm.transport
        by_peer = dict(transport.waited), dict(transport.sent)
        return _Totals(self._optimizer.steps, transport.clock.now(), *by_peer)


class _Run:
    """An event file. Each write opens and closes it, so that a crash loses nothing."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"events.out.tfevents.{time.time():017.6f}.{secrets.token_hex(4)}"

    def write(
        self,
        step: int,
        scalars: dict[str, float] | None = None,
        picture: bytes | None = None,
        restart: bool = False,
        text: str | None = None,
    ) -> None:
        # Imported here, since it takes a while and most programs log nothing.
        from tensorboard.compat.proto.event_pb2 import Event, SessionLog
        from tensorboard.compat.proto.types_pb2 import DT_STRING
        from tensorboard.summary.writer.record_writer import RecordWriter

        stamp = {"wall_time": time.time(), "step": step}
        events = [] if self._path.exists() else [Event(file_version="brain.Event:2")]
        if restart:
            # Tells TensorBoard to drop what an earlier attempt wrote from this step on.
            events.append(Event(session_log=SessionLog(status=SessionLog.START), **stamp))
        events.append(event := Event(**stamp))
        for tag, value in (scalars or {}).items():
            event.summary.value.add(tag=tag, simple_value=value)
        if picture is not None:
            event.summary.value.add(tag="graph").image.encoded_image_string = picture
        if text is not None:
            note = event.summary.value.add(tag="ranks/events")
            note.metadata.plugin_data.plugin_name, note.tensor.dtype = "text", DT_STRING
            note.tensor.string_val.append(text.encode())
        with self._path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())
