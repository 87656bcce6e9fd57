"""A GPU, played on the CPU. Tensors are marked as being on it, and what CUDA would refuse is refused."""

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("cuda", 0)
MIXING = ("copy_", "_has_compatible_shallow_copy_type", "__set__", "view_as", "expand_as", "_parse_to")


def storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def is_there(tensor):
    return getattr(storage(tensor), "is_on_second_device", False)


class SecondDevice(TorchFunctionMode):
    """With `is_default`, new tensors are made there too, as after `torch.set_default_device("cuda")`."""

    def __init__(self, is_default=False):
        super().__init__()
        self.is_default, self.n_operations = is_default, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        there = any(map(is_there, tensors))
        if function == Tensor.device.__get__ and there:
            return DEVICE
        if name in ("to", "cpu"):
            return self._move(args[0], *(args[1:] if name == "to" else ["cpu"]), **kwargs)
        if there and name in ("numpy", "__array__"):
            raise RuntimeError("A tensor on the second device cannot become an array.")
        if name in ("__getitem__", "__setitem__"):
            # Indices may be on the CPU.
            if any(is_there(leaf) for leaf in tree_leaves(args[1]) if isinstance(leaf, Tensor)) and not is_there(
                args[0]
            ):
                raise RuntimeError("Indices on the second device cannot index a tensor on the CPU.")
        elif there and name not in MIXING and any(tensor.ndim and not is_there(tensor) for tensor in tensors):
            raise RuntimeError(f"{name} got tensors on two devices.")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == "cuda", "cpu"
        elif self.is_default and function in _device_constructors():
            there = True
        result = function(*args, **kwargs)
        self.n_operations += there
        return self._marked(result, tensors) if there else result

    def _move(self, tensor, *args, **kwargs):
        device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        others = [arg for arg in args if isinstance(arg, Tensor)]
        there = is_there(others[0]) if others else is_there(tensor) if device is None else device.type == "cuda"
        moved = tensor.to(dtype or tensor.dtype, copy=there != is_there(tensor))
        return self._marked(moved, []) if there else moved

    def _marked(self, result, inputs):
        on_host = [storage(tensor) for tensor in inputs if not is_there(tensor)]
        for leaf in tree_leaves(result):
            if isinstance(leaf, Tensor) and not any(storage(leaf) is other for other in on_host):
                storage(leaf).is_on_second_device = True
        return result


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def on_second_device():
    """Return the options that make Lightning train there."""
    return {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
