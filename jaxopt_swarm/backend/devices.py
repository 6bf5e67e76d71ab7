"""Choosing devices, and choosing between a CPU's and an accelerator's form of a computation."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

AXIS = "jaxopt_swarm"
Devices = Mesh | Sequence[Any] | None


def as_mesh(devices: Devices) -> Mesh:
    """A mesh of one axis over a mesh or a list of devices; by default, the local ones."""
    if isinstance(devices, Mesh):
        devices = list(devices.devices.flat)
    found: Any = jax.local_devices() if devices is None else devices
    if (
        not isinstance(found, list | tuple)
        or not found
        or not all(isinstance(d, jax.Device) for d in found)
    ):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or a list of devices, got {devices!r}.")
    return Mesh(np.array(found), (AXIS,))


T = TypeVar("T")

# JAX keys its caches on this, so that a trace made under `as_accelerator` is not reused outside.
_SIMULATED_MEMORY = jax.make_user_context(None)
_DEVICE_PLATFORM = jax.make_user_context(None)


def by_platform(*, cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """One of two equivalent forms. Outside `tracing_for` both are traced, and one is compiled."""
    if simulated_memory() is not None:
        return accelerator()
    if _DEVICE_PLATFORM.value is not None:
        return cpu() if _DEVICE_PLATFORM.value == "cpu" else accelerator()
    return lax.platform_dependent(cpu=cpu, default=accelerator)


@contextlib.contextmanager
def tracing_for(device: Any) -> Iterator[None]:
    """A context for tracing a program that will run on this device, and never be exported."""
    with jax.default_device(device), _DEVICE_PLATFORM(device.platform), _collector_paused():
        yield


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that all stay alive, so looking for garbage only takes time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextlib.contextmanager
def as_accelerator(memory: float = 16e9) -> Iterator[None]:
    """Plan and trace, on every thread, as if the devices were accelerators of so many bytes.

    A CPU can then run an accelerator's program, or have it compiled for a GPU that is not there.
    """
    before = _SIMULATED_MEMORY.get_global()
    _SIMULATED_MEMORY.set_global(int(memory))
    try:
        yield
    finally:
        _SIMULATED_MEMORY.set_global(before)


def simulated_memory() -> int | None:
    """The bytes given to `as_accelerator`; None outside it."""
    return _SIMULATED_MEMORY.value
