"""Choosing where a fit runs."""

import os
from typing import Any, NamedTuple

import jax

from cmrjax._errors import InputError, unknown

# A GPU call has a fixed cost of microseconds per operation, so it pays only with this many numbers in a gradient.
_GPU_PAYS_FROM = 1_000_000
_CPU_LANES, GPU_LANES = 16, 2048
_BYTES_PER_NUMBER = 8 * 40  # float64, times the intermediate arrays that a gradient keeps


class Place(NamedTuple):
    """Devices, and whether chains run as lanes of one call instead of in threads."""

    devices: tuple[Any, ...]
    vectorize: bool

    def lanes(self, numbers: int, wanted: int | None = None) -> int:
        """How many chains to run in one call: those wanted, as far as memory allows, and evenly over the devices."""
        first, count = self.devices[0], len(self.devices)
        memory = (first.memory_stats() or {}).get("bytes_limit", 2e9) / 2
        room = 2 ** (max(int(memory / (numbers * _BYTES_PER_NUMBER)), 1).bit_length() - 1)
        most = (_CPU_LANES if first.platform == "cpu" else GPU_LANES) if wanted is None else -(-wanted // count)
        return count * min(room, most)


def choose(device: Any, vectorize: bool | None, numbers: float) -> Place:
    """The place for `device`: 'cpu', 'gpu', or None for a GPU if there is one and `numbers` make it pay."""
    if device not in (None, "cpu", "gpu"):
        raise unknown("device", device, ("cpu", "gpu"))
    gpus = _available("gpu") if device == "gpu" or (device is None and numbers >= _GPU_PAYS_FROM) else []
    if device == "gpu" and not gpus:
        raise InputError(
            "JAX finds no GPU. For an NVIDIA card on Linux, install the cmrjax[cuda] extra (from a checkout: "
            "pip install '.[cuda]') and check the driver with nvidia-smi. Or use device='cpu'."
        )
    if device == "cpu" and not _available("cpu"):
        raise InputError("JAX_PLATFORMS leaves out the CPU. Set it to cuda,cpu, or leave device= out.")
    devices = gpus or nearest()
    vectorize = devices[0].platform != "cpu" if vectorize is None else bool(vectorize)
    return Place(devices=tuple(devices if vectorize else devices[:1]), vectorize=vectorize)


def nearest() -> list[Any]:
    """The devices for small work: the CPU, unless JAX_PLATFORMS leaves it out."""
    return _available("cpu") or list(jax.local_devices())


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _available(platform: str) -> list[Any]:
    try:
        return list(jax.local_devices(backend=platform))
    except RuntimeError:
        return []
