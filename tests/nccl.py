"""A stand-in for `ProcessGroupNCCL` that follows torch's source, with gloo underneath.

- Making it connects nothing. The first use does, and blocks until all ranks come or it is aborted.
- A rank's batches run one after another, as on a stream, and a send ends only once its receive
  runs. Order is the only match, and unequal lengths are an error here because NCCL's are undefined.
- A peer's death goes unnoticed: the batch just never ends.
- A bare `wait()` returns at once, and only later work on the device waits. A timeout blocks.
"""

import queue
import threading
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from datetime import timedelta
from types import SimpleNamespace

import gpu
import torch
import torch.distributed as dist
from torch._subclasses.fake_tensor import FakeTensor

FOREVER = timedelta(hours=1)


class Nccl:
    Options = SimpleNamespace
    instances = []  # noqa: RUF012

    def __init__(self, store, rank, size, options):
        self.timeout, self.rank, self.aborted, self.unequal = options._timeout, rank, False, False
        self._connect = lambda: dist.ProcessGroupGloo(store, rank, size, FOREVER)
        self._gloo = self._open = None
        self._stream, self._works = queue.SimpleQueue(), []
        threading.Thread(target=self._run, daemon=True).start()
        self.instances.append(self)

    def eager_connect_single_device(self, device):
        self._gloo = self._gloo or self._connect()

    def _start_coalescing(self):
        self._open = []

    def send(self, tensors, peer, tag):
        self._add("send", *tensors, peer, tag)

    def recv(self, tensors, peer, tag):
        self._add("recv", *tensors, peer, tag)

    def _add(self, verb, tensor, peer, tag):
        assert self._open is not None, "outside a batch, a receive before a send deadlocks"
        assert (tensor.is_cuda, tensor.is_contiguous(), tensor.dtype) == (True, True, torch.uint8)
        assert tag == 0
        assert peer != self.rank
        fake = isinstance(tensor.values, FakeTensor)
        self._open.append((verb, len(tensor), None if fake else tensor.values, peer))

    def _end_coalescing(self):
        if self.aborted:
            raise RuntimeError("NCCL communicator was aborted")
        self.eager_connect_single_device(gpu.GPU)
        batch, self._open, work = self._open, None, Work()
        assert batch, "an empty batch"
        gpu.counts["batches"] += 1
        self._works = [other for other in self._works if not other.is_completed()] + [work]
        self._stream.put((batch, work.future))
        return work

    def abort(self):
        self.aborted = True
        for work in self._works:
            with suppress(Exception):
                work.future.set_exception(RuntimeError("NCCL communicator was aborted"))

    def _run(self):
        with suppress(Exception):
            while True:
                batch, future = self._stream.get()
                sizes = [(verb, torch.tensor([size]), peer) for verb, size, _, peer in batch]
                self._transfer(sizes)
                self.unequal = any(a[1] != b[1] for a, b in zip(batch, sizes, strict=True))
                assert not self.unequal
                self._transfer([(v, data, peer) for v, _, data, peer in batch if data is not None])
                future.set_result(None)

    def _transfer(self, messages):
        for work in [getattr(self._gloo, verb)([data], peer, 0) for verb, data, peer in messages]:
            work.wait(FOREVER)


class Work:
    def __init__(self):
        self.future = Future()

    def is_completed(self):
        return self.future.done()

    def wait(self, timeout=None):
        if timeout is not None:
            gpu.counts["stalls"] += 1
            self.future.result(timeout.total_seconds())
        elif self.future.done():
            self.future.result()
        else:
            gpu.awaited.append(self.future)


@contextmanager
def pretend_nccl(fake=False, timeout=timedelta(seconds=60)):
    """A context in which `connect` finds a GPU, and a process group that has NCCL."""
    dist.init_process_group("gloo", timeout=timeout)
    dist.ProcessGroupNCCL = Nccl
    dist.get_backend_config = lambda group: "cuda:nccl"
    with gpu.pretend_gpu(fake):
        yield
