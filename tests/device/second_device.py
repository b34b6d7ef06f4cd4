"""A torch device named "sim" that computes on the CPU but is as strict as CUDA, for testing without a GPU.

    counts = second_device.install()  # once a process, before any backward pass; it cannot be undone
    torch.ones(2, device="sim") + torch.ones(2)  # raises, as .numpy() does
    torch.ones(2, device="sim")[torch.tensor([0])] * torch.tensor(2.0)  # CPU indices and 0-dim scalars are allowed

Like CUDA it has a random stream of its own, and refuses the CPU's generators. Unlike CUDA it has no others, and
`module.to("sim")` makes new parameters. It says nothing of a GPU's speed, memory or rounding, and it leans on private
parts of torch 2.13.
"""

import contextlib
import functools
from collections import Counter

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "sim"
DEVICE_KEY = "PrivateUse1"
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index", "_unsafe_index_put"}
LEFT_ALONE = {"aten::detach", "aten::detach_", "aten::lift_fresh"}  # they touch no memory, and autograd needs its own
KERNELS = ("CPU", "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")
WAITING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
CPU_KERNELS = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
SET_STORAGE = torch.ops.aten.set_.source_Storage_storage_offset

counts = Counter()  # to_device and to_host are copies; syncs are the other waits, such as .item() and .nonzero()
_stream = torch.Generator()
_libraries = []  # a library's kernels last only as long as it does


def install():
    """Make the device usable in this process, and give the counts."""
    if _libraries:
        return counts
    _setup_privateuseone_for_python_backend(NAME)
    module = getattr(torch, NAME)
    module.device = contextlib.nullcontext  # torch.load asks for it
    module.manual_seed = module.manual_seed_all = _stream.manual_seed
    module.get_rng_state = lambda device: _stream.get_state()
    module.set_rng_state = lambda state, device: _stream.set_state(state)
    torch.UntypedStorage.__new__ = staticmethod(_new_storage)
    _libraries.append(library := torch.library.Library("aten", "IMPL"))
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, name = full_name.partition("::")
        if space == "aten" and full_name not in LEFT_ALONE and any(has_kernel(full_name, key) for key in KERNELS):
            library.impl(name, functools.partial(_run, name), DEVICE_KEY)
    return counts


def counted(function):
    """The function, with the counts of each of its calls in `calls`."""

    def counting(*args, **kwargs):
        before = counts.copy()
        result = function(*args, **kwargs)
        counting.calls.append(counts - before)
        return result

    install()
    counting.calls = []
    return counting


class _Operator:
    def __init__(self, full_name):
        self.name, _, overload = full_name.partition(".")
        self.call = getattr(getattr(torch.ops.aten, self.name), overload or "default")
        self.written = [(place, one.name) for place, one in enumerate(self.call._schema.arguments) if one.is_write]
        self.mixes_devices = self.name in COPIES or self.name.endswith("_like") or self.name.startswith("new_")
        self.is_random = torch.Tag.nondeterministic_seeded in self.call.tags
        self.waits = not WAITING.isdisjoint(self.call.tags)


_operator = functools.cache(_Operator)


def _run(full_name, /, *args, **kwargs):
    """Every operator's kernel: check, count, compute on the CPU, and put the results on the device."""
    operator, leaves = _operator(full_name), _leaves([*args, *kwargs.values()])
    written = _leaves([args[place] if place < len(args) else kwargs.get(name) for place, name in operator.written])
    stays = kwargs.get("device") is None or kwargs["device"].type == NAME
    if operator.name in COPIES:
        source, stays = (args[1], _on_device(args[0])) if operator.name == "copy_" else (args[0], stays)
        if _on_device(source) != stays:
            counts["to_device" if stays else "to_host"] += 1
    if not operator.mixes_devices:
        _check(operator.name, args, leaves, written)
        counts["syncs"] += _waits(operator, args)

    hosts = {id(x): _host(x) for x in leaves}
    host_kwargs = {key: _mapped(lambda x: hosts[id(x)], value) for key, value in kwargs.items()}
    with _own_stream() if operator.is_random else contextlib.nullcontext():
        result = operator.call(*_mapped(lambda x: hosts[id(x)], args), **host_kwargs)

    held = [x.untyped_storage() if isinstance(x, torch.Tensor) else x for x in leaves if _on_device(x)]
    storages = {id(storage.host): storage for storage in held}
    changed = {id(hosts[id(x)]): x for x in written if x is not None}
    for tensor in filter(_on_device, written):  # it may have been resized
        _point(tensor, hosts[id(tensor)], storages)

    def on_device(host):
        if id(host) in changed:
            return changed[id(host)]
        if not (stays and isinstance(host, torch.Tensor)):
            return host
        return _point(torch._C._acc.create_empty_tensor((0,), host.dtype), host, storages)

    return _mapped(on_device, result)


def _check(name, args, leaves, written):
    """Refuse what CUDA refuses."""
    if any(type(x) is torch.Generator for x in leaves):
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    strays = [x for x in leaves if isinstance(x, torch.Tensor) and x.is_cpu]
    if name in INDEXING:
        if not _on_device(args[0]):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor (cpu)")
        counts["to_device"] += sum(index is not None and not _on_device(index) for index in args[1])
        strays = [x for x in strays if not any(x is index for index in args[1])]
    if any(x.dim() or any(x is target for target in written) for x in strays):
        found = f"found at least two devices, {NAME}:0 and cpu"
        raise RuntimeError(f"Expected all tensors to be on the same device, but {found}! (in {name})")


def _waits(operator, args):
    """Whether the CPU needs values from the device to know the result, or its shape."""
    if operator.name in INDEXING:
        return "put" not in operator.name and any(_on_device(index) and index.dtype == torch.bool for index in args[1])
    return operator.waits


@contextlib.contextmanager
def _own_stream():
    of_cpu = torch.get_rng_state()
    torch.set_rng_state(_stream.get_state())
    try:
        yield
    finally:
        _stream.set_state(torch.get_rng_state())
        torch.set_rng_state(of_cpu)


def _leaves(values):
    return [leaf for value in values for leaf in (value if type(value) in (list, tuple) else (value,))]


def _mapped(function, value):
    return type(value)(_mapped(function, item) for item in value) if type(value) in (list, tuple) else function(value)


def _on_device(x):
    return not x.is_cpu if isinstance(x, torch.Tensor) else type(x) is torch.UntypedStorage and x.device.type == NAME


def _host(x):
    """The CPU's view of a tensor or storage of the device: the same memory, laid out alike."""
    if type(x) is torch.device:
        return torch.device("cpu")
    if not _on_device(x):
        return x
    if type(x) is torch.UntypedStorage:
        return x.host
    view = torch.empty(0, dtype=x.dtype, device="cpu")
    return view.set_(x.untyped_storage().host, x.storage_offset(), x.shape, x.stride())


def _point(tensor, host, storages):
    """Lay a tensor of the device over a CPU tensor's memory. Views keep the storage of what they view."""
    memory = host.untyped_storage()
    storage = storages.get(id(memory))
    if storage is None or storage.nbytes() != memory.nbytes():
        device = torch.device(NAME, 0)
        storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), device, memory.nbytes())
        storage.host = memory
    SET_STORAGE.redispatch(CPU_KERNELS, tensor, storage, host.storage_offset(), host.shape, host.stride())
    return tensor


def _new_storage(cls, *args, **kwargs):
    """The device has no allocator, which deepcopy and torch.load would call."""
    if torch.device(kwargs.get("device") or "cpu").type == NAME:
        return torch.empty(args or (0,), dtype=torch.uint8, device=NAME).untyped_storage()
    return torch._C.StorageBase.__new__(cls, *args, **kwargs)
