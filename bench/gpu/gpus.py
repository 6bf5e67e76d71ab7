"""GPUs, described well enough for XLA to compile for them."""

import functools
import importlib.util
from typing import NamedTuple

import jax
from jax.experimental import topologies

INSTALL = f"pip install jax-cuda13-plugin=={jax.__version__} nvidia-cuda-nvcc"


class Gpu(NamedTuple):
    capability: int
    multiprocessors: int
    float_units: int  # in each multiprocessor
    shared_kib: int  # likewise
    gigahertz: float
    l2_mib: int
    bandwidth: float  # bytes a second
    memory: float = 85e9


# The SXM models with 80 GiB, some of which the driver keeps.
GPUS = {
    "A100": Gpu(8, 108, 64, 164, 1.41, 40, 2.039e12),
    "H100": Gpu(9, 132, 128, 228, 1.98, 50, 3.352e12),
}


def has_compiler():
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


@functools.cache
def device(name):
    """A device that programs can be compiled for, and not run on."""
    gpu = GPUS[name]
    facts = {
        "core_count": gpu.multiprocessors,
        "fpus_per_core": gpu.float_units,
        "clock_rate_ghz": gpu.gigahertz,
        "memory_bandwidth": int(gpu.bandwidth),
        "device_memory_size": int(gpu.memory),
        "l2_cache_size": gpu.l2_mib * 2**20,
        "shared_memory_per_core": gpu.shared_kib * 2**10,
        "shared_memory_per_block_optin": (gpu.shared_kib - 1) * 2**10,
        "shared_memory_per_block": 48 * 2**10,
        "registers_per_core_limit": 2**16,
        "registers_per_block_limit": 2**16,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": 2048,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "cuda_compute_capability": f"{{ major: {gpu.capability} }}",
    }
    listed = " ".join(f"{field}: {value}" for field, value in facts.items())
    description = (
        f'gpu_device_info {{ {listed} }} platform_name: "CUDA" device_description_str: "{name}" '
        "dnn_version_info { major: 9 minor: 10 }"
    )
    try:
        found = topologies.get_topology_desc(
            name, "cuda", target_config=description, topology="1x1x1"
        )
    except (NotImplementedError, RuntimeError) as error:
        raise RuntimeError(
            f"XLA's GPU compiler did not load. Run `{INSTALL}`, and set JAX_PLATFORMS=cpu."
        ) from error
    return found.devices[0]
