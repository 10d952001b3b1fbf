"""A pretend GPU: tensors that say they are on `cuda:0`, and keep CUDA's rules about devices."""

import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from unittest.mock import patch

import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
GPU, CPU = torch.device("cuda:0"), torch.device("cpu")
COPIES = {aten.copy_, aten._foreach_copy_, aten._to_copy}
ALLOCATIONS = {aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided, aten._unsafe_view}
# Their results' shapes or types depend on the values.
READS = {aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten.is_nonzero}
# "operations", "reads" of scalars, and "stalls": reads and uploads that make the host wait.
counts = Counter()
# Futures that the device's stream waits for before its next operation.
awaited = []
# The dtypes that the device does not have.
lacks = set()
# While a test keeps count: the bytes that are "held" on the device, and their "peak".
memory, _counted = Counter(), weakref.WeakSet()
_pinned = weakref.WeakSet()


class Stream:
    """It checks that whatever another stream has done to a tensor has been waited for.

    `seen` has the number of each stream's operations that come before this one's next.
    """

    def __init__(self, device=GPU):
        self.seen = Counter()

    def record_event(self):
        seen = self.seen.copy()
        return SimpleNamespace(seen=seen, synchronize=lambda: host.wait_stream(self, seen))

    def wait_event(self, event):
        self.seen |= event.seen

    def wait_stream(self, other, seen=None):
        self.seen |= other.seen if seen is None else seen

    def query(self):
        return True

    def run(self, tensors):
        self.seen[self] += 1
        for storage in (tensor.values.untyped_storage() for tensor in tensors):
            stream, number = _last_use.get(storage, (self, 0))
            if self.seen[stream] < number:
                raise RuntimeError("two streams use a tensor, and neither waits for the other")
            _last_use[storage] = self, self.seen[self]


host, streams, _last_use = Stream(), [Stream()], weakref.WeakKeyDictionary()


@contextmanager
def _on_stream(stream):
    streams.append(stream)
    try:
        yield
    finally:
        streams.pop()


class OnGpu(torch.Tensor):
    """`values` is an ordinary tensor, or a fake one, which has none to read.

    torch's C++ sees the device `meta`, since a build without CUDA cannot index a CUDA tensor.
    """

    device, is_cuda, is_meta = GPU, True, False

    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device="meta",
        )
        tensor.values = values
        if "held" in memory and (storage := values.untyped_storage()) not in _counted:
            _counted.add(storage)
            memory["held"] += storage.nbytes()
            memory["peak"] = max(memory["peak"], memory["held"])
            weakref.finalize(storage, memory.subtract, held=storage.nbytes())
        return tensor

    def __reduce_ex__(self, protocol):
        return self.values.__reduce_ex__(protocol)

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if func == torch.Tensor.data_ptr:
            return id(args[0].values.untyped_storage()) + args[0].values.storage_offset()
        if func == torch.Tensor.tolist:
            return args[0].cpu().tolist()
        if func == torch.Tensor.__deepcopy__:
            return args[0].clone()
        if func == torch.Tensor.data.__set__:
            args[0].values = args[1].values
        if func == torch.Tensor.to:
            kwargs = {key: "meta" if v is GPU else v for key, v in (kwargs or {}).items()}
            args = ["meta" if isinstance(a, torch.device) and a == GPU else a for a in args]
        with torch._C.DisableTorchFunctionSubclass():
            return func(*args, **kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, dict(kwargs or {}))


def map_tensors(function, value):
    """As torch's `tree_map_only`, which would take most of these tests' time."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(function, item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)([map_tensors(function, item) for item in value])
    return value


def _run(func, args, kwargs, fake=None):
    map_tensors((tensors := []).append, (args, kwargs))
    wrappers = {id(t.values): t for t in tensors if isinstance(t, OnGpu)}
    target = kwargs.get("device")
    lands_on_gpu = bool(wrappers) if target is None else target.type != "cpu"
    if not wrappers and not lands_on_gpu:
        return func(*args, **kwargs)
    while awaited:
        awaited.pop().exception()
    name, on_cpu = func.overloadpacket, [t for t in tensors if not isinstance(t, OnGpu) and t.dim()]
    if on_cpu and name not in COPIES | ALLOCATIONS:
        raise RuntimeError(f"{func} expected all tensors on one device, but found cuda:0 and cpu")
    download = not lands_on_gpu or (name is aten.copy_ and not isinstance(args[0], OnGpu))
    counts["operations"] += not (func.is_view or name in ALLOCATIONS)
    counts["reads"] += (name in READS) + download * tensors[-1].numel() if tensors else 0
    counts["stalls"] += bool(name in READS or download or on_cpu) and not kwargs.get("non_blocking")
    kwargs |= {} if target is None else {"device": CPU}
    args, kwargs = map_tensors(lambda t: t.values if isinstance(t, OnGpu) else t, (args, kwargs))
    if kwargs.get("non_blocking") and isinstance(args[0], FakeTensor) and download:
        return torch.ones(args[0].shape, dtype=args[0].dtype)  # The flag that all is finite.
    if name is aten._fused_sgd_ and isinstance(args[0][0], FakeTensor):
        return None  # It works in place. torch would run it on real zeros.
    with fake or ExitStack():
        result = func(*args, **kwargs)

    def wrap(value):
        if value.dtype in lacks:
            raise TypeError(f"{func} gives {value.dtype}, which this device does not have")
        return wrappers[id(value)] if id(value) in wrappers else OnGpu(value)

    result = result if download else map_tensors(wrap, result)
    if len(streams) > 1 or _last_use:
        map_tensors(tensors.append, result)
        streams[-1].run(tensor for tensor in tensors if isinstance(tensor, OnGpu))
    return result


class _Mode(TorchDispatchMode):
    def __init__(self, fake):
        super().__init__()
        self.fake = fake

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and the guard would double each operation's time.

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if not types and not (kwargs and "device" in kwargs):
            return func(*args, **kwargs or {})
        return _run(func, args, dict(kwargs or {}), self.fake)


class _Generator(torch.Generator):
    def __new__(cls, device=CPU):
        return super().__new__(cls)

    def __init__(self, device=CPU):
        self.pretended = torch.device(device)

    device = property(lambda self: self.pretended)


def _no_accelerator(check_available=False):
    return None


def _pin(tensor):
    _pinned.add((copy := tensor.clone()).untyped_storage())
    return copy


def is_pinned(tensor):
    return tensor.untyped_storage() in _pinned


@contextmanager
def pretend_gpu(fake=False):
    """A context with one GPU. With `fake`, its tensors have shapes, and any read raises."""
    stubs = {"is_available": True, "device_count": 1, "current_device": 0}
    stubs |= {"_lazy_init": None, "set_device": None, "is_current_stream_capturing": False}
    stubs |= {"get_rng_state": torch.get_rng_state()}
    of_streams = {"Stream": Stream, "stream": _on_stream, "current_stream": lambda *_: streams[-1]}
    with ExitStack() as stack:
        for name, result in stubs.items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, result=result: result))
        stack.enter_context(patch.multiple(torch.cuda, **of_streams))
        # In a build with CUDA, these would look for the driver.
        stack.enter_context(patch.object(torch.accelerator, "current_accelerator", _no_accelerator))
        stack.enter_context(patch.multiple(torch.Tensor, pin_memory=_pin, is_pinned=is_pinned))
        stack.enter_context(patch.object(torch, "Generator", _Generator))
        stack.enter_context(_Mode(FakeTensorMode(allow_non_fake_inputs=True) if fake else None))
        yield
