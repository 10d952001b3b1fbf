"""Mixing with neighbours after a local step with momentum."""

from collections.abc import Callable

from torch import Tensor

from torchdec.consensus.plan import Plan
from torchdec.network.lane import Lane
from torchdec.optim.workspace import Workspace


class Mixer:
    """Draws the parameters `y` towards the neighbours', by `d = (W − I)y`.

    Mixing has a momentum `c` of its own, without which the optimizer's momentum `β` would pull
    the nodes apart. It stays out of the optimizer's buffer, where it would have to be divided by
    a learning rate that may be zero. The order of the lines matters, and a larger `ρ` resonates
    on one-peer graphs.

    One plain round goes a chunk at a time: each is updated as it arrives and sent on at once, so
    the link stays busy, the chunk stays in cache, and nothing is allocated.
    """

    def __init__(self, space: Workspace, plan: Plan, overlap: bool) -> None:
        self._space, self._plan = space, plan
        self._overlap = overlap
        period = space.channel.topology.period
        self._rho = min(1 / 2, 1 / period) if self._overlap else min(3 / 4, 1.5 / period)
        # Estimates lag behind the parameters, and momentum on top of a lag oscillates.
        self._momentum = not space.channel._tracking
        self._scratch = space.layout.empty(0)

    def step(self, beta: Tensor, lr: float | Tensor, finish: Callable[[], None] | None) -> None:
        """Mix once. `beta` is a `[1, n]` row, and `finish` has the last word on the parameters."""
        if self._space.channel.topology.size > 1:
            if self._overlap:
                self._overlapped(beta, finish)
                return
            self._space.channel._drop_round()
            if self._plan.single_round:
                self._blocking(beta)
            else:
                self._through_hook(beta, lr)
        if finish is not None:
            finish()

    def _overlapped(self, beta: Tensor, finish: Callable[[], None] | None) -> None:
        """`c = βc + ρd;  y = y + d + βc`, where `d` was sent when the last step ended."""
        layout, channel = self._space.layout, self._space.channel
        arriving = channel._in_flight()
        for lane in channel._lanes:
            y, d = self._read(lane)
            if arriving:
                y.add_(channel._receive(lane, d))
                if self._momentum:
                    c, b = self._space.vector("c")[:, lane.columns], beta[:, lane.columns]
                    y.addcmul_(c.mul_(b).add_(d, alpha=self._rho), b)
                layout.write(y, lane.columns)
            if finish is None:
                channel._send(lane, y)
        if finish is not None:
            finish()
            for lane in channel._lanes:
                channel._send(lane, self._read(lane)[0])

    def _blocking(self, beta: Tensor) -> None:
        layout, channel = self._space.layout, self._space.channel
        for lane in channel._lanes:
            y = self._coast(self._read(lane)[0], beta, lane.columns)
            layout.write(y, lane.columns)
            channel._send(lane, y)
        for lane in channel._lanes:
            y, d = self._read(lane)
            self._pull(y, channel._receive(lane, d), lane.columns)

    def _through_hook(self, beta: Tensor, lr: float | Tensor) -> None:
        columns = slice(0, self._space.layout.width)
        y = self._coast(self._space.layout.read(), beta, columns)
        self._pull(y, self._plan(y, lr, self._space.channel) - y, columns)

    def _coast(self, y: Tensor, beta: Tensor, columns: slice) -> Tensor:
        """Without overlap, before the exchange: `c = βc;  y = y + βc`."""
        if self._momentum:
            b = beta[:, columns]
            y.addcmul_(self._space.vector("c")[:, columns].mul_(b), b)
        return y

    def _pull(self, y: Tensor, d: Tensor, columns: slice) -> None:
        """Without overlap, after the exchange: `y = y + d;  c = c + ρd`."""
        self._space.layout.write(y.add_(d), columns)
        if self._momentum:
            self._space.vector("c")[:, columns].add_(d, alpha=self._rho)

    def _read(self, lane: Lane) -> tuple[Tensor, Tensor]:
        """The lane's part of the parameters, and room for its `d`."""
        layout = self._space.layout
        rows, width = len(layout.like), lane.columns.stop - lane.columns.start
        if self._scratch.shape[1] < 2 * width:
            self._scratch = layout.empty(2 * width)
        y, d = self._scratch.view(-1)[: 2 * rows * width].view(2, rows, width)
        return layout.read(lane.columns, out=y), d
