"""Compiling a function of a density once per structure and shape, and keeping it in the process and on disk."""

import hashlib
import os
import platform
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cmrjax._arrays import in_float64
from cmrjax.engine import disk, experimental

_KEPT = 48
# A single kernel cannot call XLA's library of reductions, and runs plain sums faster than trees of them. Nor can it be
# shared among threads: XLA would try that with a large one, and emit invalid code.
_WHOLE: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_compiled: OrderedDict[Any, Any] = OrderedDict()
_lock = threading.Lock()


def signature(density: Any) -> tuple[Any, ...]:
    """What must be equal for two densities to share compiled code."""
    leaves, structure = jax.tree.flatten(density)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def program(
    function: Callable[..., Any], density: Any, lanes: int | None = None, devices: Sequence[Any] = ()
) -> Callable[..., Any]:
    """`function(density, *arrays)` as a function of the density's leaves, mapped over `lanes` if there are any."""
    structure = jax.tree.structure(density)

    def single(leaves: list[Any], *arrays: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *arrays)

    if lanes is None:
        return single
    if len(devices) <= 1:
        return jax.vmap(single)
    lane = jax.sharding.PartitionSpec("lane")
    return jax.shard_map(jax.vmap(single), mesh=placement(devices).mesh, in_specs=lane, out_specs=lane, check_vma=False)


def placement(devices: Sequence[Any]) -> Any:
    """Where arguments live: on the one device, or split by lane over several."""
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    return jax.sharding.NamedSharding(
        jax.sharding.Mesh(np.array(devices), ("lane",)), jax.sharding.PartitionSpec("lane")
    )


def compiled(
    function: Callable[..., Any],
    density: Any,
    shapes: Sequence[tuple[int, ...]],
    lanes: int | None,
    devices: Sequence[Any],
) -> Any:
    """`program`, compiled for float64 arrays of `shapes`. Call it under `in_float64`."""
    key = (function, signature(density), tuple(shapes), lanes, tuple(devices))
    with _lock, in_float64():
        if key not in _compiled:
            _compiled[key] = _build(function, density, shapes, lanes, devices)
            if len(_compiled) > _KEPT:
                _compiled.popitem(last=False)
        _compiled.move_to_end(key)
        return _compiled[key]


def _as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have XLA turn a function, loops and all, into one piece of machine code.

    Its CPU runtime otherwise steps through a loop operation by operation, which for a small model is ten times slower.
    Marking the call does what the XLA_FLAGS threshold for small loops does, without touching users' other programs.
    """

    def using_all(leaves: list[Any], first: Any, *rest: Any) -> Any:
        # The XLA of jax 0.10 aborts the process if it finds late that a kernel has no use for an argument.
        touched = sum((leaf[(0,) * leaf.ndim] > 0).astype(first.dtype) for leaf in leaves if leaf.size)
        return function(leaves, first + 0.0 * touched, *rest)

    return lambda *arguments: experimental.module("xla_metadata").set_xla_metadata(
        jax.jit(using_all)(*arguments), xla_cpu_small_call="true", inlineable="false"
    )


def _build(
    function: Any, density: Any, shapes: Sequence[tuple[int, ...]], lanes: int | None, devices: Sequence[Any]
) -> Any:
    def spec(shape: tuple[int, ...], dtype: Any = np.float64) -> Any:
        return jax.ShapeDtypeStruct(shape if lanes is None else (lanes, *shape), dtype, sharding=placement(devices))

    arguments = ([spec(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(density)], *map(spec, shapes))
    serialiser = experimental.module("serialize_executable")
    key = _disk_key(function, density, arguments, devices) if disk.folder() and serialiser else None
    if key and (content := disk.load(key)):
        with suppress(Exception):  # an entry that this machine cannot load and run is simply replaced
            return _loaded(content, arguments, devices)
    result, failed = None, False
    if lanes is None and devices[0].platform == "cpu" and experimental.module("xla_metadata"):
        try:
            result = jax.jit(_as_one_kernel(program(function, density))).lower(*arguments).compile(_WHOLE)
        except jax.errors.JaxRuntimeError as error:  # some programs, as with a scatter, cannot be one kernel
            failed = "compile option" in str(error)
        except Exception:  # a fault of the density itself is raised again just below
            failed = True
    result = result or jax.jit(program(function, density, lanes, devices)).lower(*arguments).compile()
    if failed:
        experimental.warn_of_loss("xla_metadata")
    if key:
        with suppress(Exception):  # not every backend can serialise
            disk.store(key, serialiser.serialize(result)[0])
    return result


def _loaded(content: bytes, arguments: Any, devices: Sequence[Any]) -> Any:
    """A stored function, tried on zeros. One that came from JAX's own cache loads, but has lost its machine code."""
    trees = jax.tree.structure((arguments, {})), jax.tree.structure(0)
    function = experimental.module("serialize_executable").deserialize_and_load(
        content, *trees, devices[0].client, devices
    )
    function(*jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), arguments)).block_until_ready()
    return function


def _disk_key(function: Any, density: Any, arguments: Any, devices: Sequence[Any]) -> str:
    """Hash what the density computes, with its constants, and everything else that shapes the machine code."""
    size = jax.ShapeDtypeStruct(density.shape, np.float64)
    text = jax.jit(lambda density, x: density(x), keep_unused=True).lower(density, size).as_text()
    hardware = [(device.id, device.device_kind, device.client.platform_version) for device in devices]
    shapes = [(array.shape, array.dtype) for array in jax.tree.leaves(arguments)]
    parts = (function.__qualname__, text, shapes, hardware, os.environ.get("XLA_FLAGS"), _installation())
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def _installation() -> str:
    source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))
    # Code is compiled for this processor's instructions. NumPy finds the main ones on any system, and Linux lists all.
    extensions, processor = (
        np.show_config("dicts").get("SIMD Extensions"),
        platform.processor() if sys.platform != "linux" else "",
    )
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        processor = next((line for line in lines if line.startswith(("flags", "Features"))), processor)
    versions = [version(name) for name in ("jax", "jaxlib", "blackjax")]
    return repr(
        (
            source.hexdigest(),
            platform.machine(),
            processor,
            extensions,
            platform.system(),
            platform.python_version(),
            versions,
        )
    )
