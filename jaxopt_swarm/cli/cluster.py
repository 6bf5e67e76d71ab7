"""The flags that join this process to others through `jax.distributed`."""

import argparse
import contextlib
import ipaddress
import os
import socket
import warnings
from collections.abc import Iterator

import jax

from jaxopt_swarm.backend.compat import launcher_settings
from jaxopt_swarm.cli import arguments, display
from jaxopt_swarm.studies.running import process_group

# By default JAX waits 100 s before it counts a silent process as dead.
_HEARTBEAT_SECONDS = 30


def add_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several processes, which share the folder given by --out")
    group.add_argument("--distributed", action="store_true", help="find them from Slurm or MPI")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=arguments.count, help="how many there are")
    group.add_argument("--process-id", type=arguments.count, help="which this one is, from 0")


@contextlib.contextmanager
def joined(options: argparse.Namespace, out: object) -> Iterator[int]:
    """Join the other processes, if there are any, and give this one's rank.

    No backend of JAX may have started yet.
    """
    given = [options.coordinator, options.processes, options.process_id]
    if not options.distributed and given == [None] * 3:
        yield 0
        return
    if not out:
        raise ValueError("Several processes need --out, a folder that they all see.")
    if not options.distributed and None in given:
        raise ValueError("Give all of --coordinator, --processes and --process-id.")
    coordinator, size, rank, devices = launcher_settings(
        options.coordinator or os.getenv("JAX_COORDINATOR_ADDRESS"), *given[1:]
    )
    if coordinator is None or size is None or rank is None:
        raise ValueError(
            "--distributed found no Slurm step and no Open MPI job: launch with srun or mpirun, or "
            "give --coordinator, --processes and --process-id."
        )
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT, got {coordinator!r}.")
    if not 0 <= rank < size:
        raise ValueError(f"--process-id counts from 0, so it must be below --processes, {size}.")
    # Left to itself, JAX would listen on every interface, even when told 127.0.0.1.
    listening = os.getenv("JAX_COORDINATOR_BIND_ADDRESS")
    _check_address(host.strip("[]"), int(port), will_listen=rank == 0 and not listening)

    # The others then outlive any process but process 0, and can store their work and say why.
    jax.config.update("jax_enable_recoverability", True)
    # This service would swallow SIGTERM.
    jax.config.update("jax_enable_preemption_service", False)
    # A study needs no collectives, and they would open further ports.
    jax.config.update("jax_cpu_collectives_implementation", None)
    display.remark(f"Process {rank} of {size}, meeting the others at {coordinator}.")
    jax.distributed.initialize(
        coordinator,
        size,
        rank,
        None if os.getenv("JAX_LOCAL_DEVICE_IDS") else devices,
        cluster_detection_method="deactivate",
        coordinator_bind_address=listening or coordinator,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    # The processes must start their backends together, so do it before any of them can fail.
    jax.devices()
    try:
        yield rank
    finally:
        process_group.leave()


def _check_address(host: str, port: int, will_listen: bool) -> None:
    """Raise for an address on which JAX would crash, or wait for minutes."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (socket.gaierror, UnicodeError) as error:
        raise OSError(f"The coordinator's host, {host}, is unknown here: {error}.") from error
    if not will_listen:
        return
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    try:
        socket.create_server(address, family=family).close()
    except OSError as error:
        raise OSError(
            f"Process 0 cannot listen on {host}:{port}: {error.strerror}. It must run on that "
            "host, and the port must be free."
        ) from error
    # Debian and Ubuntu resolve a machine's own name to 127.0.1.1.
    if ipaddress.ip_address(address[0]).is_loopback and host not in ("localhost", address[0]):
        warnings.warn(
            f"Here {host} means {address[0]}, which other machines cannot reach. If they must, "
            "give this machine's IP address in --coordinator, or listen on every interface with "
            f"JAX_COORDINATOR_BIND_ADDRESS='[::]:{port}'.",
            stacklevel=1,
        )
