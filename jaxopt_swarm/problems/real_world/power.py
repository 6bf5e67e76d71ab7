"""RC34 to RC43: power flow in three electrical networks, in per-unit quantities.

The variables begin with the real and then the imaginary parts of the buses' voltages, except at
the first bus, which is the reference. RC34 to RC39 go on with the active and then the reactive
power injected at those buses, and end with the output of five generators. The equalities balance
the current at each bus, and in RC34 to RC39 the power too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_swarm.core.problem.problem import Problem
from jaxopt_swarm.problems.real_world.arithmetic import root

Read = Callable[[str], np.ndarray]
_PHASES = np.exp(-2j * np.pi / 3 * np.arange(3))
_LAST_FIVE = (33, 34, 35, 36, 37)
_DROOPS = np.array([5.102e-3, 1.502e-3, 4.506e-3, 2.253e-3, 2.253e-3, 0.05, 0.03, 0.05, 0.01, 0.1])


class Loads(NamedTuple):
    """Each bus draws `nominal * (|V| / rated) ** exponent`. The rows are active and reactive."""

    nominal: np.ndarray
    rated: np.ndarray | None = None  # None if the loads do not depend on the voltage
    exponent: np.ndarray | None = None

    def at(self, voltage: Array) -> Array:
        drawn = jnp.asarray(self.nominal)
        if self.rated is not None and self.exponent is not None:
            drawn = drawn * (jnp.abs(voltage)[None] / self.rated) ** self.exponent
        return _complex(drawn)


class Grid(NamedTuple):
    """A network whose first buses are held at the `reference` voltages."""

    admittance: np.ndarray  # the conductance and susceptance matrices
    reference: np.ndarray  # the real and imaginary parts
    loads: Loads
    generators: np.ndarray  # a row for each bus, with 1 in the column of its generator


class Island(NamedTuple):
    """A microgrid with no reference, in which the lines' reactance varies with the frequency."""

    incidence: np.ndarray  # a row for each line: 1 / tap at its first bus, and -1 at its second
    impedance: np.ndarray  # the lines' resistance, and their reactance at the nominal frequency
    shunt: np.ndarray  # each bus's susceptance to the ground
    loads: Loads
    generators: np.ndarray


def _complex(parts: Array | np.ndarray) -> Array:
    """The complex numbers whose real parts are followed by their imaginary parts."""
    return lax.complex(*jnp.asarray(parts, float).reshape(2, -1))


def _parts(*numbers: Array) -> Array:
    return jnp.hstack([part for number in numbers for part in (number.real, number.imag)])


def _times(matrix: np.ndarray, vector: Array) -> Array:
    """A real matrix times a complex vector. XLA multiplies real matrices much faster."""
    parts = jnp.stack([vector.real, vector.imag])
    return _complex(jnp.matmul(parts, matrix.T, precision="highest"))


def _flow(x: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """Every bus's voltage and current, and the variables that follow the voltages."""
    count = 2 * (len(grid.generators) - grid.reference.shape[1])
    voltage = jnp.hstack([_complex(grid.reference), _complex(x[:count])])
    conductance, susceptance = grid.admittance
    return voltage, _times(conductance, voltage) + 1j * _times(susceptance, voltage), x[count:]


def _powers(x: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """The power from the reference bus, that injected at the others, and the generators'."""
    voltage, current, rest = _flow(x, grid)
    count = len(x) - len(rest)
    # RC35's generators give no reactive power.
    generated = jnp.pad(rest[count:], (0, count + 10 - len(rest)))
    return voltage[0] * current[0].conj(), _complex(rest[:count]), _complex(generated)


def grid_balances(x: Array, grid: Grid) -> Array:
    (voltage, current, _), (_, injected, generated) = _flow(x, grid), _powers(x, grid)
    free = slice(grid.reference.shape[1], None)
    net = _times(grid.generators, generated) - grid.loads.at(voltage)
    return _parts(current[free] - (injected / voltage[free]).conj(), injected - net[free])


def unbalance(x: Array, grid: Grid) -> Array:
    """RC34: the zero- and negative-sequence currents at a transformer, whose phases are 3 buses."""
    current = _flow(x, grid)[1][:3]
    sequences = jnp.stack([jnp.sum(current), jnp.sum(_PHASES * current)])
    return jnp.sum(root(sequences.real**2 + sequences.imag**2))


def active_loss(x: Array, grid: Grid) -> Array:
    """RC35 and RC37."""
    reference, injected, _ = _powers(x, grid)
    return (reference + injected.sum()).real


def mean_loss(x: Array, grid: Grid) -> Array:
    """RC36: the mean of the active and the reactive loss."""
    reference, injected, _ = _powers(x, grid)
    return jnp.mean(_parts(reference + injected.sum()))


def _outputs(x: Array, grid: Grid) -> Array:
    reference, _, generated = _powers(x, grid)
    return jnp.hstack([reference.real, generated.real])


def fuel_cost(x: Array, grid: Grid) -> Array:
    """RC38."""
    linear = np.array([2, 1.75, 1, 3.25, 3, 3])
    quadratic = np.array([0.02, 0.0175, 0.0625, 0.00834, 0.025, 0.0025])
    output = _outputs(x, grid)
    return jnp.sum(linear * output + quadratic * output**2)


def fuel_cost_and_loss(x: Array, grid: Grid) -> Array:
    """RC39."""
    return fuel_cost(x, grid) + 0.75 * (_outputs(x, grid).sum() - grid.loads.nominal[0].sum())


def _connected(x: Array, grid: Grid) -> tuple[Array, Array, Array]:
    """The voltage, current and injected power at all but the first bus, with fixed generators."""
    voltage, current, _ = _flow(x, grid)
    power = (0.2 + 0.18j) * grid.generators.sum(axis=1) - grid.loads.at(voltage)
    return voltage[1:], current[1:], power[1:]


def connected_mismatch(x: Array, grid: Grid) -> Array:
    """RC41: the power flow of a microgrid that is connected to the grid."""
    return _power_mismatch(*_connected(x, grid))


def connected_balances(x: Array, grid: Grid) -> Array:
    return _current_mismatch(*_connected(x, grid))


def _islanded(x: Array, island: Island) -> tuple[Array, Array, Array]:
    """The voltage, current and injected power at every bus, with generators under droop control.

    After the voltages come the frequency and the first bus's voltage. RC42 and RC43 go on with
    the generators' active and reactive gains, which RC40 fixes.
    """
    count = 2 * (len(island.generators) - 1)
    frequency, gains = x[count], x[count + 2 :]
    voltage = jnp.hstack([x[count + 1] + 1e-5 + 0j, _complex(x[:count])])
    resistance, reactance = island.impedance
    lines = _times(island.incidence, voltage) / lax.complex(resistance, frequency * reactance)
    current = _times(island.incidence.T, lines) + 1j * island.shunt * voltage
    gain = _times(island.generators, _complex(gains if len(gains) else 1 / _DROOPS))
    generated = lax.complex(gain.real * (1 - frequency), gain.imag * (1 - jnp.abs(voltage)))
    return voltage, current, generated - island.loads.at(voltage)


def island_mismatch(x: Array, island: Island) -> Array:
    """RC40: the power flow of an islanded microgrid."""
    return _power_mismatch(*_islanded(x, island))


def island_active_loss(x: Array, island: Island) -> Array:
    """RC42."""
    return _islanded(x, island)[2].sum().real


def island_mean_loss(x: Array, island: Island) -> Array:
    """RC43: the mean of the active and the reactive loss."""
    return jnp.mean(_parts(_islanded(x, island)[2].sum()))


def island_balances(x: Array, island: Island) -> Array:
    return _current_mismatch(*_islanded(x, island))


def _power_mismatch(voltage: Array, current: Array, power: Array) -> Array:
    return jnp.sum(_parts(power - voltage * current.conj()) ** 2)


def _current_mismatch(voltage: Array, current: Array, power: Array) -> Array:
    return _parts(current - (power / voltage).conj())


def build(number: int, read: Read) -> Problem:
    """`read` gives the table in the organisers' file Function<name>.txt."""
    if number == 34:
        # This network's files hold the power injected, and the others' the power drawn.
        loads = Loads(-_loads(read, "PS1").nominal)
        grid = _grid(read, "PS1", loads, (8, 15, 20, 23, 29), _PHASES)
        return Problem(unbalance, -1, 1, dim=118, args=(grid,), eq=grid_balances)
    if number in (37, 38, 39):
        grid = _grid(read, "PS11", _loads(read, "PS11"), (1, 12, 21, 22, 26), np.ones(1))
        objective = {37: active_loss, 38: fuel_cost, 39: fuel_cost_and_loss}[number]
        return Problem(objective, [-1] * 116 + [0] * 10, 1, args=(grid,), eq=grid_balances)
    if number in (35, 36, 41):
        objective, dim, balances = {
            35: (active_loss, 153, grid_balances),
            36: (mean_loss, 158, grid_balances),
            41: (connected_mismatch, 74, connected_balances),
        }[number]
        grid = _grid(read, "PS2", _loads(read, "PS2"), _LAST_FIVE, np.ones(1))
        return Problem(objective, -1, 1, dim=dim, args=(grid,), eq=balances)
    loss = {40: island_mismatch, 42: island_active_loss, 43: island_mean_loss}[number]
    gains = 0 if number == 40 else 10
    lower, upper = [-1] * 74 + [0] * (2 + gains), [1] * 74 + [2, 2] + [500] * gains
    return Problem(loss, lower, upper, args=(_island(read),), eq=island_balances)


def _loads(read: Read, network: str) -> Loads:
    columns = np.stack([read(f"{network}_P").T, read(f"{network}_Q").T], axis=1)
    return Loads(columns[0], *columns[4:])


def _grid(
    read: Read, network: str, loads: Loads, generators: tuple[int, ...], reference: np.ndarray
) -> Grid:
    admittance = np.stack([read(f"{network}_G"), read(f"{network}_B")])
    buses = np.eye(admittance.shape[1])
    return Grid(admittance, np.stack([reference.real, reference.imag]), loads, buses[:, generators])


def _island(read: Read) -> Island:
    start, end, resistance, reactance, shunt, tap = read("PS14_linedata").T
    buses = np.eye(38)
    first, second = buses[start.astype(int) - 1], buses[end.astype(int) - 1]
    incidence, impedance = first / tap[:, None] - second, np.stack([resistance, reactance])
    loads = _loads(read, "PS2")
    return Island(incidence, impedance, shunt @ (first + second), loads, buses[:, _LAST_FIVE])
