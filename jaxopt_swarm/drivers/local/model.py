"""The problem as a gradient method sees it: values and Jacobians around a starting point."""

import math
from collections.abc import Callable

import numpy as np

from jaxopt_swarm.drivers.local.evaluator import Evaluator

FIRST_STEP = 0.05  # the length of a descent's first step, as a share of the box
_LARGEST_BATCH = 2**22  # the most numbers in one batch of finite differences
_PULLS, _NEWTON_STEPS = 8, 60
_LOG_UNIT = 5.0  # On a log scale, this change in a variable's logarithm stands for its range.
_LOG_DEPTH = 1e-12  # On a log scale, a variable can shrink by this factor in one descent.
_LEAST_DAMPING = 1e-14
_KEPT = 16  # the recent points whose values are kept


class DescentStalled(Exception):
    """The descent has stalled, or has met values that it cannot use."""


class LocalModel:
    """The cost, the inequalities and the equalities, over the continuous variables.

    Its variables `v` are in units of each range, and are measured from the start, so that no digit
    is lost. Where a constraint bars a point, the cost is extrapolated from an allowed one nearby.

    Args:
        log_scale: measure the variables that suit it by the logarithm of their ratio to the start.

    Attributes:
        exact: whether Jacobians come from JAX. Otherwise they are finite differences.
        central: whether those differences are two-sided.
        slopes: which entries of the Jacobian have ever been other than zero.
    """

    def __init__(self, evaluator: Evaluator, start: np.ndarray, log_scale: bool = False) -> None:
        self.evaluator, self.exact, self.central = evaluator, False, False
        self.slopes = np.zeros((1, 1), bool)
        space = self._space = evaluator.space
        self._start, self._free = space.encode(start), ~space.discrete
        self._width = space.width[self._free]
        self._offset = self._start[self._free] / self._width
        self.low = np.minimum((space.lower - self._start)[self._free] / self._width, 0)
        self.high = np.maximum((space.upper - self._start)[self._free] / self._width, 0)
        self._logs = np.flatnonzero(log_scale & space.suits_log_scale(self._start)[self._free])
        self._log_columns = np.flatnonzero(self._free)[self._logs]
        if len(self._logs):
            ends = np.array([space.lower, space.upper]) / np.where(self._start, self._start, 1)
            ends = np.sort(np.log(np.maximum(ends[:, self._log_columns], _LOG_DEPTH)), axis=0)
            self.low[self._logs] = np.minimum(ends[0] / _LOG_UNIT, 0)
            self.high[self._logs] = np.maximum(ends[1] / _LOG_UNIT, 0)
            self._offset[self._logs] = 0
        self._all_free = bool(self._free.all())
        self.inequalities = 0
        # The values at the last few points, the nearest point that is not barred, and whether
        # the point itself is.
        self._known: dict[bytes, tuple[np.ndarray, np.ndarray, bool]] = {}
        self._jacobian_at, self._jacobian = b"", np.zeros(0)
        self._linearised_at, self.met_a_bar = np.zeros(len(self.low)), False

    @property
    def resolution(self) -> float:
        """The shortest move that the Jacobian is accurate enough to guide."""
        return 1e-2 * self._space.eps ** (1 if self.exact else 0.7 if self.central else 0.5)

    @property
    def gradient(self) -> np.ndarray:
        """The cost's last gradient, with respect to `u`. It is zero where none was found."""
        gradient = np.zeros(self._space.dim)
        if len(self._jacobian):
            gradient[self._free] = self._jacobian[0] / self._units(self._linearised_at)
        return gradient

    def use_central_differences(self) -> None:
        self.central, self._jacobian_at = True, b""

    def x(self, v: np.ndarray) -> np.ndarray:
        return self._space.decode(self._coordinates(v[None]))[0]

    def values(self, v: np.ndarray) -> np.ndarray:
        if v.tobytes() not in self._known:
            (values,), (barred,) = self._score(v[None])
            allowed = v.copy()
            if barred and len(self._jacobian):
                allowed, there = self._pulled_inside(v, values)
                values[0] = there[0] + self._jacobian[0] @ (v - allowed)
            if len(self._known) > _KEPT:
                del self._known[next(iter(self._known))]
            self._known[v.tobytes()] = values, allowed, bool(barred)
        return self._known[v.tobytes()][0]

    def is_barred(self, v: np.ndarray) -> bool:
        self.values(v)
        return self._known[v.tobytes()][2]

    def jacobian(self, v: np.ndarray) -> np.ndarray:
        if v.tobytes() != self._jacobian_at:
            centre, allowed = self.values(v), self._known[v.tobytes()][1]
            if not np.isfinite(centre).all():
                raise DescentStalled
            # A function that changes during the search is no longer compiled.
            self.exact = self.exact and self.evaluator.scorer.is_differentiable()
            jacobian = self._exact_jacobian(allowed) if self.exact else None
            if jacobian is None or not np.isfinite(jacobian).all():
                jacobian = self._allowed_differences(v, allowed, centre)
            if not np.isfinite(jacobian).all():
                raise DescentStalled
            self._jacobian_at, self._jacobian, self._linearised_at = v.tobytes(), jacobian, v.copy()
            self.slopes = self.slopes | (jacobian != 0)
        return self._jacobian

    def check_jacobian(self, generator: np.random.Generator) -> bool:
        """Whether JAX's Jacobian at the start fits the values, which a `stop_gradient` can spoil.

        If it does not, finite differences take over.
        """
        origin = np.zeros(len(self.low))
        step = self._space.eps ** (1 / 3) * generator.uniform(0.03, 0.1, len(origin))
        step = np.where(self.high > -self.low, step, -step)
        here, expected = self.values(origin), self.jacobian(origin) @ step
        near, far = self._score(np.array([step, 2 * step]))[0]
        with np.errstate(invalid="ignore", over="ignore"):
            bend = far - 2 * near + here
            error = np.abs(near - here - bend / 2 - expected)
            slack = 1e-3 * np.abs(expected) + np.abs(bend) + 100 * self._space.eps * np.abs(here)
        if (error > slack).any():
            self.exact, self._jacobian_at = False, b""
        return self.exact

    def excess(self, values: np.ndarray) -> np.ndarray:
        """The constraints' values, with zero for each inequality that holds."""
        excess = values[1:].copy()
        np.maximum(excess[: self.inequalities], 0, out=excess[: self.inequalities])
        return excess

    def is_feasible(self, v: np.ndarray) -> bool:
        g, h = np.split(self.values(v)[1:], [self.inequalities])
        return bool((g <= 0).all() and (abs(h) <= self.evaluator.scorer.eq_tol).all())

    def restore(self, v: np.ndarray, is_done: Callable[[np.ndarray], bool]) -> np.ndarray:
        """Levenberg-Marquardt on the broken constraints, until `is_done(v)` or it stalls.

        Each constraint is divided by the length of its gradient, so that its units do not matter.
        """
        damping, slow, values = _LEAST_DAMPING, 0, self.values(v)
        broken = np.arange(len(values) - 1) >= self.inequalities
        for _ in range(_NEWTON_STEPS):
            if is_done(v) or slow >= 5:
                break
            if math.isfinite(values[0]) and not self.met_a_bar:
                normals = self.jacobian(v)[1:]
            else:
                normals = self._differences(v, values, both_ways=False)[1:]
            if not (np.isfinite(normals).all() and np.isfinite(values[1:]).all()):
                raise DescentStalled
            lengths = np.linalg.norm(normals, axis=1)
            weights, excess = 1 / np.where(lengths > 0, lengths, np.inf), self.excess(values)
            error = float(np.linalg.norm(weights * excess))
            # It aims past a boundary, which it would otherwise near from outside for ever.
            excess[: self.inequalities] *= 1.01
            broken = broken | (excess > 0)
            for _ in range(_PULLS):
                tried = self._moved(v, normals[broken], excess[broken], damping)
                there = self.excess(self.values(tried))
                with np.errstate(invalid="ignore", over="ignore"):
                    reached = np.linalg.norm(weights * there)
                if reached < error:
                    break
                broken, damping = broken | (there > 0), max(10 * damping, min(error, 1) * 1e-3)
            else:
                break
            v, values, damping = tried, self.values(tried), max(damping / 10, _LEAST_DAMPING)
            slow = slow + 1 if reached > 0.97 * error else 0
        return v

    def _allowed_differences(
        self, v: np.ndarray, allowed: np.ndarray, centre: np.ndarray
    ) -> np.ndarray:
        """Differences about a point far enough inside the constraints that no step is barred."""
        if not (self.met_a_bar and len(self._jacobian)):
            jacobian = self._differences(allowed, centre, both_ways=self.central)
            if np.isfinite(jacobian[0]).all() or not self.met_a_bar:
                return jacobian
            if not np.isfinite(jacobian[1:]).all():
                raise DescentStalled
            # In a corner both directions are barred, but the constraints' rows show the way in.
            self._jacobian = np.nan_to_num(jacobian)
        jacobian = self._differences(*self._pulled_inside(v, centre, 2.0), both_ways=self.central)
        # Where there is no room for a step at all, that variable's derivative is taken as zero.
        jacobian[0, np.isnan(jacobian[0])] = 0
        return jacobian

    def _exact_jacobian(self, v: np.ndarray) -> np.ndarray:
        jacobian = self.evaluator.jacobian(self.x(v))[:, self._free] * self._units(v)
        jacobian[0] *= self.evaluator.scorer.sign
        return jacobian

    def _steps(self, v: np.ndarray, power: float) -> np.ndarray:
        return np.minimum(self._space.eps**power * np.maximum(np.abs(self._offset + v), 0.1), 0.01)

    def _differences(self, v: np.ndarray, centre: np.ndarray, *, both_ways: bool) -> np.ndarray:
        """Finite differences, with steps that stay in the box and avoid undefined values."""
        step = self._steps(v, 0.42 if both_ways else 0.5)
        step = np.where(v + step > self.high, -step, step)
        jacobian = self._quotients(v, centre, step, np.arange(len(v)))
        if both_ways:
            fits = (v - step >= self.low) & (v - step <= self.high)
            other = self._quotients(v, centre, np.where(fits, -step, 2 * step), np.arange(len(v)))
            with np.errstate(invalid="ignore", over="ignore"):
                both = np.where(fits, (jacobian + other) / 2, 2 * jacobian - other)
            jacobian = np.where(
                np.isfinite(both), both, np.where(np.isfinite(other), other, jacobian)
            )
        elif not np.isfinite(jacobian).all() and np.isfinite(centre).all():
            fits = (v - step >= self.low) & (v - step <= self.high)
            again = np.flatnonzero(~np.isfinite(jacobian).all(axis=0) & fits)
            if len(again):
                jacobian[:, again] = self._quotients(v, centre, -step, again)
        return jacobian

    def _quotients(
        self, v: np.ndarray, centre: np.ndarray, step: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        parts, at_once = [], max(_LARGEST_BATCH // len(v), 1)
        for first in range(0, len(columns), at_once):
            some = columns[first : first + at_once]
            shifted = np.repeat(v[None], len(some), axis=0)
            shifted[np.arange(len(some)), some] += step[some]
            parts.append(self._score(shifted)[0])
        with np.errstate(invalid="ignore", over="ignore"):
            return (np.concatenate(parts) - centre).T / step[columns]

    def _pulled_inside(
        self, v: np.ndarray, values: np.ndarray, depth: float | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A point near `v` that is not barred, found by Newton's method, and its values.

        It lies inside the inequalities by `depth` times the step of a finite difference. By
        default it lies as far inside as `v` is outside, so that a descent can close in on a corner.
        """
        rows = slice(1, 1 + self.inequalities)
        normals = self._jacobian[rows]
        per_step = np.abs(normals * self._steps(v, 0.42 if self.central else 0.5)).max(axis=1)
        if depth is None:
            outside = np.max(values[rows] / np.where(per_step > 0, per_step, np.inf), initial=0)
            depth = np.clip(outside, 1e-8, 0.01)
        room = depth * per_step
        near = np.zeros(len(room), bool)
        for pull in range(_PULLS):
            near |= values[rows] > -room
            if not (near.any() and np.isfinite(values[rows]).all()):
                break
            # Each try aims deeper, since a curved boundary falls away from its tangent.
            excess = np.maximum(values[rows] + room, 0) * (1 + 0.02 * pull**2)
            before, start = values[rows], v
            v = self._moved(v, normals[near], excess[near])
            (values,), (barred,) = self._score(v[None])
            step = v - start
            if not barred or not step @ step:
                break
            # Broyden's correction, which makes the normals fit the step just taken.
            normals = normals + np.outer(
                values[rows] - before - normals @ step, step / (step @ step)
            )
        return v, values

    def _moved(
        self,
        v: np.ndarray,
        normals: np.ndarray,
        excess: np.ndarray,
        damping: float = _LEAST_DAMPING,
    ) -> np.ndarray:
        """The nearest point in the box at which the linearised constraints fall by `excess`."""
        lengths = np.linalg.norm(normals, axis=1)
        weights = 1 / np.where(lengths > 0, lengths, np.inf)
        normals, excess = normals * weights[:, None], excess * weights
        moved, free = v.copy(), np.ones(len(v), bool)
        # A variable that would leave the box is held on its bound, and the others make up for it.
        for _ in range(_PULLS):
            rows = normals[:, free]
            gram = rows @ rows.T + damping * np.eye(len(rows))
            rest = excess + normals[:, ~free] @ (moved - v)[~free]
            try:
                moved[free] = v[free] - rows.T @ np.linalg.solve(gram, rest)
            except np.linalg.LinAlgError:
                raise DescentStalled from None
            outside = (moved < self.low) | (moved > self.high)
            if not outside.any():
                break
            moved, free = np.clip(moved, self.low, self.high), free & ~outside
        return moved

    def _units(self, v: np.ndarray) -> np.ndarray:
        """The derivative of each coordinate with respect to its entry of `v`."""
        units = self._width.copy()
        units[self._logs] = _LOG_UNIT * self._coordinates(v[None])[0, self._log_columns]
        return units

    def _coordinates(self, v: np.ndarray) -> np.ndarray:
        if self._all_free:
            u = self._start + v * self._width
        else:
            u = np.tile(self._start, (len(v), 1))
            u[:, self._free] += v * self._width
        if len(self._logs):
            ratios = np.exp(_LOG_UNIT * v[:, self._logs])
            u[:, self._log_columns] = self._start[self._log_columns] * ratios
        return u

    def _score(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(v).all():
            raise DescentStalled
        f, g, h, barred, _ = self.evaluator.score(self._coordinates(v))
        cost = self.evaluator.scorer.sign * f[:, None]
        if not self.evaluator.scorer.constrained:
            return cost, barred
        self.inequalities = g.shape[1]
        self.met_a_bar |= bool(np.count_nonzero(barred))
        return np.concatenate([cost, g, h], axis=1), barred
