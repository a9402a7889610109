"""Open-loop games without noise, from robotics, control and economics."""

from dataclasses import dataclass

import numpy as np
from keras import ops
from scipy import optimize

import dfp
from tests.cases.draws import Drawable, relative_error


def positive(v, m):
    return ops.relu(v) if m is ops else v * (v.real > 0)


def plan_of(solution):
    return np.asarray(solution.simulate(paths=1).controls[0], float)


class ByComplexSteps(Drawable):
    """A `Game` from ``parts(m)``, which NumPy can also roll out on complex numbers."""

    def game(self):
        return dfp.Game(diffusion=0.0, **self.parts(ops))

    def costs(self, plans):
        """``[B, N]``, for ``[B, steps, N, k]``."""
        parts = self.parts(np)
        h, total = parts["horizon"] / self.steps, 0
        x = np.zeros((len(plans), 1, 1)) + np.reshape(parts["x0"], (plans.shape[2], -1))
        for k, a in enumerate(plans.swapaxes(0, 1)):
            weight = np.exp(-parts.get("discount", 0) * k * h)
            total = total + weight * h * parts["running_cost"](k * h, x, a)
            x = x + h * parts["drift"](k * h, x, a)
        weight = np.exp(-parts.get("discount", 0) * parts["horizon"])
        return total + weight * parts["terminal_cost"](x)

    def slopes(self, plan):
        """Each control's owner's derivative in it."""
        costs = self.costs(plan + 1e-20j * np.eye(plan.size).reshape(-1, *plan.shape))
        owners = np.indices(plan.shape)[1].ravel()
        return costs[np.arange(plan.size), owners].imag * 1e20

    def nearest(self, plan):
        """The equilibrium that a semismooth chord method reaches from the plan."""
        low, high = (np.broadcast_to(v, plan.shape).ravel() for v in self.limits())

        def slopes(flat):
            return self.slopes(flat.reshape(plan.shape))

        u = np.clip(plan.ravel(), low, high)
        for iteration in range(40):
            if iteration % 4 == 0 or iteration >= 20:  # at a stiff kink the chord can cycle
                jacobian = optimize.approx_fprime(u, slopes, 1e-9)
            slope = slopes(u)
            free = u - slope / np.abs(np.diag(jacobian))
            held = (free <= low) | (free >= high)
            matrix = np.where(held[:, None], np.eye(len(u)), jacobian)
            step = np.linalg.solve(matrix, np.where(held, u - np.clip(free, low, high), slope))
            u = u - step
            if np.linalg.norm(step) < 1e-9 * np.linalg.norm(u) + 1e-13:
                return u.reshape(plan.shape)
        return np.full(plan.shape, np.inf)

    def gain(self, plan, player):
        """What she saves by the best response that descent reaches from the plan."""
        low, high = (np.broadcast_to(v, plan.shape)[:, player].ravel() for v in self.limits())

        def both(own):
            tried = plan.copy()
            tried[:, player] = own.reshape(self.steps, -1)
            slopes = self.slopes(tried).reshape(plan.shape)[:, player].ravel()
            return self.costs(tried[None])[0, player], slopes

        settings = dict(jac=True, bounds=np.c_[low, high], tol=1e-15)
        start = plan[:, player].ravel()
        return both(start)[0] - optimize.minimize(both, start, **settings).fun

    def limits(self):
        return self.parts(np).get("bounds", (-np.inf, np.inf))

    def error(self, solution):
        """A player who does nothing is measured against the others."""
        plan, exact = plan_of(solution), self.nearest(plan_of(solution))
        sizes, misses = (np.sqrt((v**2).sum((0, 2))) for v in (exact, plan - exact))
        return float((misses / np.maximum(sizes, 1e-6 * max(1, sizes.max()))).max())


@dataclass(frozen=True)
class Drones(ByComplexSteps):
    """Two start at rest and fly against the drag |v| v, whose traced derivative there is NaN."""

    steps: int = 20
    drag: float = 0.5
    together: float = 0.3
    arrive: float = 5.0
    goals: tuple = ((2.0, -1), (3, 2))
    varied = ("drag", "together", "arrive", "goals")

    def parts(self, m):
        def drift(t, x, a):
            v = x[:, :, 2:]
            speed = ops.norm(v, axis=2) if m is ops else np.sqrt(np.sum(v**2, 2))
            return m.concatenate([v, a - self.drag * speed[..., None] * v], axis=2)

        def running_cost(t, x, a):
            return m.sum(a**2, axis=2) + self.together * m.sum(
                (x[:, :1, :2] - x[:, 1:, :2]) ** 2, 2
            )

        return dict(
            x0=[[0.0, 0, 0, 0], [0, 1, 0, 0]],
            horizon=2.0,
            control_dim=2,
            drift=drift,
            running_cost=running_cost,
            terminal_cost=lambda x: (
                self.arrive * m.sum((x[..., :2] - np.array(self.goals)) ** 2, 2)
            ),
        )


@dataclass(frozen=True)
class Junction(ByComplexSteps):
    """Cars with bicycle dynamics cross a junction. Each keeps her lane and speed, and her distance.

    A state is (east, north, heading, speed), and a control is (acceleration, steering angle).
    """

    steps: int = 20
    before: tuple = (12.0, 11.0, 13.0)
    speeds: tuple = (6.0, 5.0, 7.0)
    caution: tuple = (20.0, 30.0, 10.0)
    distance: float = 4.0
    lane: float = 1.0
    varied = ("before", "speeds", "caution", "distance", "lane")

    def parts(self, m):
        count = len(self.before)
        heading, speeds = np.pi / 2 * np.arange(count), np.array(self.speeds)
        along, across = (
            np.c_[np.cos(heading), np.sin(heading)],
            np.c_[np.sin(heading), -np.cos(heading)],
        )

        def drift(t, x, a):
            turn, v = x[..., 2], x[..., 3]
            return m.stack(
                [v * m.cos(turn), v * m.sin(turn), v * m.tan(a[..., 1]) / 2.7, a[..., 0]], 2
            )

        def astray(x):
            return (
                self.lane * (m.sum(x[..., :2] * across, 2) - 1.75) ** 2 + (x[..., 3] - speeds) ** 2
            )

        def running_cost(t, x, a):
            squares = m.sum((x[:, :, None, :2] - x[:, None, :, :2]) ** 2, 3)
            close = positive(self.distance - m.sqrt(squares + 1e4 * np.eye(count)), m)
            effort = a[..., 0] ** 2 + 10 * a[..., 1] ** 2
            return astray(x) + effort + np.array(self.caution) * m.sum(close**2, 2)

        return dict(
            x0=np.c_[1.75 * across - np.c_[list(self.before)] * along, heading, speeds],
            horizon=4.0,
            control_dim=2,
            drift=drift,
            running_cost=running_cost,
            terminal_cost=astray,
            bounds=([-4.0, -0.5], [2.5, 0.5]),
        )


@dataclass(frozen=True)
class Producers(ByComplexSteps):
    """Each sells her reserve in one market, within a capacity, and is fined for overdrawing it."""

    steps: int = 30
    reserves: tuple = (4.0, 9.0, 16.0)
    unit_costs: tuple = (1.0, 2.0, 3.0)
    capacities: tuple = (1.2, 1.5, 1.5)
    demand: float = 10.0
    fine: float = 1e4
    rate: float = 0.08
    varied = ("reserves", "unit_costs", "capacities", "demand", "fine", "rate")

    def parts(self, m):
        def overdrawn(x):
            return self.fine * positive(-x[..., 0], m) ** 2

        def running_cost(t, x, a):
            margin = self.demand - m.sum(a, axis=1) - np.array(self.unit_costs)
            return overdrawn(x) - margin * a[..., 0]

        return dict(
            x0=self.reserves,
            horizon=20.0,
            discount=self.rate,
            drift=lambda t, x, a: -a,
            running_cost=running_cost,
            terminal_cost=overdrawn,
            bounds=(0, np.c_[list(self.capacities)]),
        )

    def nearest(self, plan):
        """The one equilibrium minimises a potential, which is a sum of squares within bounds.

        The fine on a reserve x is the least of fine (x - s)^2 over s >= 0.
        """
        h, eye, size = 20 / self.steps, np.eye(3 * self.steps), 3 * self.steps
        weights = np.exp(-self.rate * h * np.arange(self.steps + 1))
        weights[:-1] *= h
        now, later = np.sqrt(weights[:-1] / 2), np.sqrt(self.fine * weights[1:]).repeat(3)
        sold = h * np.kron(np.tri(self.steps), np.eye(3))
        matrix = np.block(
            [
                [now.repeat(3)[:, None] * eye, 0 * eye],
                [np.kron(np.diag(now), np.ones(3)), np.zeros((self.steps, size))],
                [later[:, None] * sold, np.diag(later)],
            ]
        )
        margins = np.outer(now, self.demand - np.array(self.unit_costs)).ravel()
        targets = np.r_[margins, 0 * now, later * np.tile(self.reserves, self.steps)]
        high = np.r_[np.tile(self.capacities, self.steps), np.full(size, np.inf)]
        found = optimize.lsq_linear(matrix, targets, (0, high), "bvls", tol=1e-14, max_iter=5000)
        return found.x[:size].reshape(plan.shape)


@dataclass(frozen=True)
class SharedCeiling(Drawable):
    """After nashopt's MPC example: three agents track set-points on a random stable plant.

    The state carries the last inputs, and all pay a stiff penalty if the first output is too high.
    """

    steps: int = 10
    track: float = 0.1
    move: float = 0.5
    top: float = 4.0
    ceiling: float = 0.5
    penalty: float = 1e3
    targets: tuple = (1.0, 2.0, 3.0)
    varied = ("track", "move", "top", "ceiling", "penalty", "targets")

    @staticmethod
    def plant():
        rng = np.random.RandomState(1)
        A = rng.rand(6, 6)
        A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
        B, C = rng.randn(6, 3), rng.randn(3, 6)
        return A, B, np.linalg.solve(C @ np.linalg.solve(np.eye(6) - A, B), C)

    def game(self):
        A, B, C = self.plant()

        def following(x, a):
            return ops.matmul(x[:, :6], A.T) + ops.matmul(a, B.T)

        def running_cost(t, x, a):
            y = ops.matmul(following(x, a), C.T)
            own = self.track * (y - np.array(self.targets)) ** 2 + self.move * (a - x[:, 6:]) ** 2
            return own + self.penalty * ops.relu(y[:, :1] - self.ceiling) ** 2

        return dfp.JointGame(
            x0=np.zeros(9),
            horizon=self.steps,
            control_dims=[1, 1, 1],
            drift=lambda t, x, a: ops.concatenate([following(x, a), a], axis=1) - x,
            running_cost=running_cost,
            bounds=(0, self.top),
        )

    def conditions(self):
        """The outputs G u of all inputs u, and half of the players' slopes, linear u - constant."""
        (A, B, C), steps, size = self.plant(), range(self.steps), 3 * self.steps
        lags = [C @ np.linalg.matrix_power(A, k) @ B for k in steps]
        G = np.block([[lags[k - j] * (j <= k) for j in steps] for k in steps])
        change, own = np.eye(size) - np.eye(size, k=-3), G * np.tile(np.eye(3), (self.steps,) * 2)
        linear = self.track * own.T @ G + self.move * change.T @ change
        return G, linear, self.track * own.T @ np.tile(self.targets, self.steps)

    def error(self, solution):
        """The game is strongly monotone. Its one equilibrium is found as the penalty is raised."""
        (G, linear, constant), size = self.conditions(), 3 * self.steps
        u = np.zeros(size)
        for penalty in np.geomspace(1e-2, self.penalty, 60).repeat(30):
            over = G[::3][G[::3] @ u > self.ceiling]
            slope = linear @ u - constant + penalty * over.T @ (over @ u - self.ceiling)
            residual, free = (
                u - np.clip(u - slope, 0, self.top),
                np.abs(2 * (u - slope) - self.top) < self.top,
            )
            matrix = np.where(free[:, None], linear + penalty * over.T @ over, np.eye(size))
            u = u - np.linalg.solve(matrix, residual)
        assert np.abs(residual).max() < 1e-8
        return relative_error(plan_of(solution), u.reshape(-1, 3, 1))


@dataclass(frozen=True)
class RobotArm(Drawable):
    """After pydgens' example. Eight joints share a stiff cost on where the middle and tip end.

    It is a potential game, in which every joint turns at a constant rate.
    """

    steps: int = 30
    effort: float = 0.05
    targets: tuple = ((-0.2, 0.3), (0.2, 0.6))
    weights: tuple = (5e4, 1e4)
    pose: tuple = (0.10, -0.16, 0.13, -0.11, 0.08, -0.06, 0.04, -0.02)
    varied = ("effort", "targets", "weights", "pose")

    def misses(self, x, m):
        heading = m.cumsum(x, axis=1)
        ends = m.stack([m.cumsum(f(heading), axis=1)[:, 3::4] for f in (m.cos, m.sin)], axis=2)
        return (ends / 4 - np.array(self.targets)) * np.sqrt(self.weights)[:, None]

    def game(self):
        return dfp.JointGame(
            x0=self.pose,
            horizon=3.0,
            control_dims=[1] * 8,
            drift=lambda t, x, a: a,
            running_cost=lambda t, x, a: self.effort * a**2 / 2,
            terminal_cost=[lambda x: ops.sum(self.misses(x, ops) ** 2, axis=(1, 2)) / 2] * 8,
        )

    def error(self, solution):
        """From the minimum of the potential that descent reaches from the answer."""

        def terms(rates):
            misses = self.misses((self.pose + 3 * rates)[None], np)
            return np.r_[misses.ravel(), np.sqrt(3 * self.effort) * rates]

        plan, exact = plan_of(solution), dict(xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=20000)
        rates = optimize.least_squares(terms, plan.mean(0), jac="3-point", **exact).x
        return relative_error(plan, np.tile(rates[:, None], (self.steps, 1, 1)))


@dataclass(frozen=True)
class SwingUp(Drawable):
    """Two weak motors swing one pendulum up from rest, which is their costs' maximum."""

    steps: int = 40
    limits: tuple = (2.0, 3.0)
    efforts: tuple = (0.05, 0.1)
    friction: float = 0.1
    final: float = 10.0
    varied, limit = ("limits", "efforts", "friction", "final"), 0.01

    def game(self):
        def drift(t, x, a):
            push = 9.81 * ops.sin(x[:, 0]) - self.friction * x[:, 1] + a[:, 0] + a[:, 1]
            return ops.stack([x[:, 1], push], axis=1)

        def away(x):
            return ops.arctan2(ops.sin(x[:, :1]), ops.cos(x[:, :1])) ** 2 + 0.1 * x[:, 1:] ** 2

        return dfp.JointGame(
            x0=[np.pi, 0.0],
            horizon=4.0,
            control_dims=[1, 1],
            drift=drift,
            running_cost=lambda t, x, a: away(x) + np.array(self.efforts) * a**2,
            terminal_cost=lambda x: self.final * ops.tile(away(x), (1, 2)),
            bounds=(-np.array(self.limits), self.limits),
        )

    def shared(self, torques):
        """The cost that both pay, and its gradient in the total torque."""
        h, states = 4 / self.steps, [(np.pi, 0.0)]
        for push in torques.tolist():
            angle, spin = states[-1]
            states.append(
                (angle + h * spin, spin + h * (9.81 * np.sin(angle) - self.friction * spin + push))
            )
        angle, spin = np.transpose(states)
        wrapped, weight = np.angle(np.exp(1j * angle)), np.r_[np.full(self.steps, h), self.final]
        slope, by_angle, by_spin = np.zeros(self.steps), 0.0, 0.0
        for k in range(self.steps, 0, -1):
            by_angle, by_spin = (
                2 * weight[k] * wrapped[k] + by_angle + h * 9.81 * np.cos(angle[k]) * by_spin,
                0.2 * weight[k] * spin[k] + h * by_angle + (1 - h * self.friction) * by_spin,
            )
            slope[k - 1] = h * by_spin
        return weight @ (wrapped**2 + 0.1 * spin**2), slope

    def saving(self, plan, motor, starts):
        rng, limit, price = np.random.default_rng(1), self.limits[motor], self.efforts[motor]

        def both(own):
            value, slope = self.shared(own + plan[:, 1 - motor])
            return value + 4 / self.steps * price * own @ own, slope + 8 / self.steps * price * own

        def guess():
            base = plan[:, motor] * rng.integers(2)
            blocks = rng.choice([0.3, 1, 3]) * rng.normal(size=self.steps // 4)
            return np.clip(base + blocks.repeat(4), -limit, limit)

        settings = dict(jac=True, bounds=[(-limit, limit)] * self.steps, options={"maxfun": 400})
        guesses = [plan[:, motor], *(guess() for _ in range(starts))]
        return (
            1
            - min(optimize.minimize(both, g, **settings).fun for g in guesses) / both(guesses[0])[0]
        )

    def distance(self, solution):
        """From the minimum of the game's potential that descent reaches from the answer."""
        plan, prices = plan_of(solution), 4 / self.steps * np.array(self.efforts)

        def both(flat):
            value, slope = self.shared((a := flat.reshape(plan.shape)).sum(1))
            return value + np.sum(prices * a**2), (slope[:, None] + 2 * prices * a).ravel()

        bounds = np.outer(np.tile(self.limits, self.steps), [-1, 1])
        settings = dict(jac=True, bounds=bounds, tol=0, options={"maxcor": 80})
        exact = optimize.minimize(both, plan.ravel(), **settings).x
        return relative_error(plan, exact.reshape(-1, 2, 1))

    def error(self, solution, starts=300):
        """The largest share of her cost that a motor saves, by L-BFGS-B from many starts."""
        return float(max(self.saving(plan_of(solution), motor, starts) for motor in range(2)))
