"""Many fits: a batch of fixed width on each core or device, refilled as its fits end.

The width depends only on the shapes of one fit, and every fit gets the same starts. So a fit runs
the same program on the same numbers, wherever it stands and whatever else is fitted.
"""

import functools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxopt_swarm.backend import machine
from jaxopt_swarm.backend.cache import keeping
from jaxopt_swarm.backend.compile import is_plain, traced_for
from jaxopt_swarm.backend.jaxpr.costs import cost_of
from jaxopt_swarm.backend.jaxpr.lapack import one_matrix_at_a_time
from jaxopt_swarm.backend.lanes import map_lanes
from jaxopt_swarm.base.numerics import float_dtype, standard_promotion
from jaxopt_swarm.core.fingerprint.programs import Traced
from jaxopt_swarm.drivers.least_squares import marquardt, outcome, restarts
from jaxopt_swarm.drivers.least_squares.losses import Loss
from jaxopt_swarm.drivers.least_squares.marquardt import Search, Shared
from jaxopt_swarm.drivers.least_squares.parameters import Parameters
from jaxopt_swarm.drivers.least_squares.rows import Rows

# The most fits in a batch, and the bytes that the largest array of a step should stay within.
_CPU_BATCH, _ACCELERATOR_BATCH = (64, 2**20), (2**14, 2**28)
# Between segments, finished fits make way for new ones and Ctrl-C is heard.
_SEGMENT_STEPS, _SEGMENT_SECONDS = 48, 0.2
_STARTS = 2048


def advance_fits(
    model: Traced,
    shared: Shared,
    searches: Search,
    data: list[Array],
    starts: Array,
    is_new: Array,
    steps: Array | None,
    *,
    loss: Loss,
    in_lanes: bool,
) -> Search:
    """Begin the new fits, and take some steps of all. The fits lie along every last axis.

    With no `steps` the loop has a fixed length, so that an accelerator never waits for the host.
    """
    count = _SEGMENT_STEPS if steps is None else steps
    begin = functools.partial(marquardt.begin, omitted=len(searches.missing))
    step = functools.partial(marquardt.step, model, loss, shared)

    def of_all(_: Array, searches: Search) -> Search:
        if in_lanes:
            return map_lanes(step, searches, data, lanes_last=True)
        return jax.vmap(step, -1, -1)(searches, data)

    with standard_promotion():
        searches = marquardt.choose(is_new, jax.vmap(begin, -1, -1)(starts), searches)
        return one_matrix_at_a_time(lambda: lax.fori_loop(0, count, of_all, searches))()


def evaluate_fits(model: Traced, u: Array, data: list[Array]) -> tuple[Array, Array]:
    """The residuals and Jacobians by plain JAX, against which each fit is then checked."""
    return one_matrix_at_a_time(jax.vmap(model, -1))(u, data)


class Batch:
    """The two programs for one shape of fit, and their arguments.

    Attributes:
        width: how many fits they take at once.
    """

    def __init__(self, rows: Rows, space: Parameters, loss: Loss, omit: bool) -> None:
        self.model, self.loss, self.omit, self._dim = rows.model(space), loss, omit, space.dim
        self._shapes, jaxpr = rows.shapes, self.model.program.jaxpr
        self.residuals = jaxpr.outvars[0].aval.shape[0]
        largest = cost_of(jaxpr, (True,) * len(jaxpr.invars)).largest_bytes
        largest = max(largest, 8 * space.dim**2, *(s.size * s.dtype.itemsize for s in rows.shapes))
        self.on_cpu = machine.on_cpu()
        most, room = _CPU_BATCH if self.on_cpu else _ACCELERATOR_BATCH
        self.width = min(2 ** int(math.log2(max(room / largest, 1))), most)

    def blank(self) -> tuple[Search, list[np.ndarray], np.ndarray]:
        """Zeros for the searches, the data and the starts."""
        start = jax.ShapeDtypeStruct((self._dim,), float_dtype())
        begin = functools.partial(marquardt.begin, omitted=self.residuals * self.omit)
        one = jax.eval_shape(begin, start), self._shapes, start
        return jax.tree.map(lambda leaf: np.zeros((*leaf.shape, self.width), leaf.dtype), one)

    def traced(self, shared: Shared, place: Callable[[Any], Any]) -> list[Any]:
        """Both programs, ready to lower for the device on which `place` puts their arguments."""
        model, shared, searches, data, starts = place((self.model, shared, *self.blank()))
        steps = np.int32(0) if self.on_cpu else None
        arguments = model, shared, searches, data, starts, searches.done, steps
        options: dict[str, Any] = {"loss": self.loss, "in_lanes": self.on_cpu and self.width >= 4}
        return [
            traced_for("throughput on one core", advance_fits, *arguments, **options),
            traced_for("plain", evaluate_fits, model, starts, data),
        ]


def shared_by_fits(space: Parameters, generator: np.random.Generator, max_evals: int) -> Shared:
    starts = restarts.draw_starts(space, generator, _STARTS)
    values = restarts.draw_along_axes(space, generator, _STARTS)
    probes = np.where(
        np.eye(space.dim, dtype=bool), values[: 4 * _STARTS // space.dim, None], np.nan
    )
    parts = space.lower, space.upper, starts, probes.reshape(-1, space.dim), max_evals
    return Shared._make(np.asarray(part, float_dtype()) for part in parts)


class Fits:
    """One call. Its threads take rows from one queue, and write into one set of results."""

    def __init__(
        self, rows: Rows, space: Parameters, batch: Batch, shared: Shared, x0: np.ndarray | None
    ) -> None:
        self._rows, self._space, self._batch, self._shared = rows, space, batch, shared
        first = shared.starts[0] if x0 is None else space.encode(space.inside(x0))
        self._x0 = np.broadcast_to(first, (rows.count, space.dim))
        self._lock, self._cancelled = threading.Lock(), threading.Event()
        self._taken = self._finished = 0
        self._x64 = jax.enable_x64.value  # each thread has its own setting

        # A fit that is never finished keeps these values.
        x, r = np.full((1, space.problem.dim), np.nan), np.full((1, batch.residuals), np.nan)
        jacobian, no = np.zeros((*r.shape, space.dim)), np.zeros(1, bool)
        nothing = outcome.assess(
            outcome.Found(x, r, jacobian, no, x, r[:, 0]), space, batch.loss, batch.omit
        )
        nothing |= {"status": np.array([outcome.INTERRUPTED]), "nfev": np.array([0])}
        self._fields = {name: np.repeat(row, rows.count, axis=0) for name, row in nothing.items()}

    def run(self, update: Callable[..., None] | None) -> dict[str, Any]:
        """The result's fields, with flat parameters. Ctrl-C keeps the fits that have ended."""
        is_plain()
        default, count = machine.default_device(), self._rows.count
        devices = [default] * machine.cores()
        if not self._batch.on_cpu:
            chosen = isinstance(jax.default_device.value, jax.Device)
            # A device's second thread keeps it busy while the first one refills its batch.
            devices = 2 * ([default] if chosen else jax.local_devices(backend=default.platform))
        devices = devices[: math.ceil(count / self._batch.width)]
        programs = {device: self._compiled(device) for device in dict.fromkeys(devices)}
        pool = ThreadPoolExecutor(len(devices))
        try:
            running = {pool.submit(self._work, device, *programs[device]) for device in devices}
            while running:
                ended, running = wait(running, 0.25, FIRST_EXCEPTION)
                for future in ended:
                    future.result()
                if update is not None:
                    update(self._finished, count, "fits")
        except KeyboardInterrupt:
            if not self._finished:
                raise
        finally:
            with self._lock:
                self._cancelled.set()
            pool.shutdown(wait=False)
        return self._fields | {"message": self._message()}

    def _compiled(self, device: Any) -> list[Any]:
        traced = self._batch.traced(self._shared, functools.partial(jax.device_put, device=device))
        with keeping():
            return [program.lower().compile() for program in traced]

    def _work(self, device: Any, advance: Any, evaluate: Any) -> None:
        batch, steps = self._batch, 1
        # NaN and infinity have a meaning in our own arrays, so JAX must not stop at them.
        with jax.enable_x64(self._x64), jax.debug_nans(False), jax.debug_infs(False):
            model, shared = jax.device_put((batch.model, self._shared), device)
            searches, data, starts = batch.blank()
            held = np.full(batch.width, -1)  # the row that each place holds
            waiting: list[tuple[np.ndarray, ...]] = []
            while not self._cancelled.is_set():
                is_new = self._refill(held, data, starts)
                if not (held >= 0).any():
                    break
                began = time.monotonic()
                length = np.int32(steps) if batch.on_cpu else None
                searches = advance(model, shared, searches, data, starts, is_new, length)
                ended = np.flatnonzero(np.asarray(searches.done) & (held >= 0))
                # Where the segments end changes no bit of a result.
                growth = _SEGMENT_SECONDS / (time.monotonic() - began + 1e-6)
                steps = int(np.clip(steps * growth, 1, _SEGMENT_STEPS))
                if len(ended):
                    best, other_u, other_cost = searches.tally[:3]
                    parts = held, best.u, best.converged, other_u, other_cost, searches.spent
                    waiting.append(tuple(np.asarray(part)[..., ended].T for part in parts))
                    held[ended] = -1
                # Checking a few fits costs as much as checking a whole batch.
                is_last = self._taken == self._rows.count and (held < 0).all()
                if is_last or sum(len(part[0]) for part in waiting) > 0.75 * batch.width:
                    self._store(functools.partial(evaluate, model), waiting)
            self._store(functools.partial(evaluate, model), waiting)

    def _refill(self, held: np.ndarray, data: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
        """Put the next rows in the free places. Returns which places have a new fit."""
        free, is_first = np.flatnonzero(held < 0), (held < 0).all()
        with self._lock:
            rows = np.arange(self._taken, min(self._taken + len(free), self._rows.count))
            self._taken += len(rows)
        is_new = np.zeros(len(held), bool)
        if len(rows):
            held[free[: len(rows)]] = rows
            # Spare places repeat a real row, since a model may never return on made-up data.
            places = free if is_first else free[: len(rows)]
            rows, is_new[places] = np.resize(rows, len(places)), True
            starts[:, places] = self._x0[rows].T
            for whole, part in zip(data, self._rows.take(rows), strict=True):
                whole[..., places] = part
        return is_new

    def _store(self, evaluate: Any, waiting: list[tuple[np.ndarray, ...]]) -> None:
        """Check the fits that are waiting, estimate their errors, and write their results."""
        space, batch = self._space, self._batch
        columns = [np.concatenate(column) for column in zip(*waiting, strict=True)]
        waiting.clear()
        for first in range(0, len(columns[0]) if columns else 0, batch.width):
            rows, u, converged, other_u, other_cost, spent = (
                column[first : first + batch.width] for column in columns
            )
            padded = np.resize(np.arange(len(rows)), batch.width)
            outputs = evaluate(u[padded].T, self._rows.take(rows[padded]))
            r, jacobian = (np.asarray(output)[: len(rows)] for output in outputs)
            x, other_x = space.values(u), space.values(other_u)
            found = outcome.Found(x, r, jacobian.swapaxes(1, 2), converged, other_x, other_cost)
            fields = outcome.assess(found, space, batch.loss, batch.omit)
            fields["nfev"] = spent + marquardt.EVALS_PER_STEP
            with self._lock:
                if self._cancelled.is_set():
                    return
                for name, values in fields.items():
                    self._fields[name][rows] = values
                self._finished += len(rows)

    def _message(self) -> str:
        fields, status = self._fields, self._fields["status"]
        notes = {
            "Not converged": status == outcome.NOT_CONVERGED,
            "No finite residuals (for missing data, see nan_policy)": (
                status == outcome.NO_FINITE_VALUE
            ),
            "Interrupted": status == outcome.INTERRUPTED,
            "With a parameter that is not determined": fields["undetermined"].any(axis=1),
            "With a parameter on a bound": fields["active_mask"].any(axis=1),
            "With a different fit about as good": fields["ambiguous"],
        }
        counts = [f" {note}: {where.sum():,}." for note, where in notes.items() if where.any()]
        converged = np.count_nonzero(status == outcome.CONVERGED)
        summary = f"{converged:,} of {len(status):,} fits converged to a local minimum."
        return summary + "".join(counts)
