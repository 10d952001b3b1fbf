"""The user's own sums and values, for metrics and statistics."""

import copy
import json
import zlib
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchdec.coordination import compare_setups, fits, unexpected
from torchdec.network.reconfiguration import Handover
from torchdec.transport import Purpose

if TYPE_CHECKING:
    from torchdec.network.member import Members

_KEY = "reports"


class Reports:
    """Each call is a barrier, so a rank that has taken fewer steps joins the others' meanwhile.

    A script that is started again repeats the calls that came before its first step, as for the
    scaling of its data. The running job is long past those, so it hands over their results.
    """

    def __init__(self, members: "Members") -> None:
        self._members, self._comm = members, members.comm
        self._early: list[tuple[str, Any]] = []
        self._repeated = 0
        members.reconfiguration.holders[_KEY] = self

    def gather(self, value: Any) -> dict[int, Any]:
        comm = self._comm
        try:
            value = json.loads(json.dumps(value))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"gather() takes a JSON value, but {error}. Convert a tensor with tolist()."
            ) from None
        if not comm.simulated:
            return self._once("gather()", partial(self._meet, Purpose.GATHER, value))
        if not isinstance(value, list) or len(value) != comm.size:
            raise ValueError(f"in the simulator, gather() takes a list of {comm.size} values.")
        return dict(enumerate(value))

    def sum(self, tensor: Any, secure: bool) -> Tensor:
        comm = self._comm
        given = torch.as_tensor(tensor, dtype=torch.float64 if type(tensor) is float else None)
        exact = not (given.is_floating_point() or given.is_complex())
        wide = torch.int64 if exact else torch.promote_types(given.dtype, torch.float64)
        total = given.detach().to_dense().cpu().to(wide, copy=True).contiguous()
        if not comm.simulated:
            call = f"sum() of {'integers' if exact else wide} of shape {list(given.shape)}"
            total = self._once(call + ", secure" * secure, partial(self._sum, total, secure, call))
        elif given.shape[:1] == (comm.size,):
            total = total.sum(dim=0)
        else:
            raise ValueError(
                f"in the simulator, sum() takes a tensor with a leading axis of {comm.size} nodes, "
                f"but got the shape {list(given.shape)}."
            )
        return total.to(torch.int64 if exact else given.dtype).to(given.device)

    def end_rounds(self) -> None: ...

    def give(self) -> Any:
        return self._early

    def take(self, handover: Handover) -> None:
        if self._comm.joining and handover.state is not None:
            self._early = handover.state

    def _sum(self, total: Tensor, secure: bool, call: str) -> Tensor:
        comm, flat = self._comm, torch.view_as_real(total) if total.is_complex() else total
        if (
            comm.site.replicated
            and len(set(comm.site.gather(zlib.crc32(flat.numpy().tobytes())))) > 1
        ):
            raise ValueError(
                "sum() takes one value from each node, but this site's ranks have different ones. "
                "Add them up with torch.distributed.all_reduce first."
            )
        if secure and not flat.isfinite().all():
            raise comm.abort(f"rank {comm.nodes[0]} has NaN or infinity in a masked sum.")
        calls = self._meet(Purpose.SUM, f"{call}, secure={secure}")
        compare_setups({node: {"their call": str(each)} for node, each in calls.items()})
        if comm.size > 1 and not comm.joining and flat.numel():
            comm.collectives.sum(flat.view(1, -1), secure)
        return total

    def _meet(self, purpose: Purpose, value: Any) -> dict[int, Any]:
        details = self._members.meet(purpose, 0, 0, [self._comm.nodes[0], value])
        if odd := [detail for detail in details if not fits(detail, tuple[int, Any])]:
            raise self._comm.abort(f"a rank has sent a malformed message: {unexpected(odd[0])}")
        return dict(details)

    def _once(self, call: str, job: Callable[[], Any]) -> Any:
        if self._comm.joining:
            self._members.reconfiguration.join()
            if self._repeated < len(self._early):
                theirs, result = self._early[self._repeated]
                if theirs != call:
                    raise ValueError(f"this rank calls {call}, where the job has called {theirs}.")
                self._repeated += 1
                return copy.deepcopy(result)
        result = job()
        if self._comm.tolerant and not (self._members.steps[0] or self._comm.joining):
            self._early.append((call, copy.deepcopy(result)))
        return result
