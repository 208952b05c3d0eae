"""Shared test data, and independent implementations to hold the package against."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import drsls_pyomo as drsls
from drsls_pyomo.cli import main

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "cases"
SMALL_CASES = sorted(path.name for path in CASES.iterdir() if path.is_dir() and not path.name.startswith("chain"))


def case_file(name):
    return CASES / name / "problem.toml"


def load_case(name):
    return drsls.load_problem(case_file(name))


def expected(name):
    return json.loads((CASES / name / "expected.json").read_text())


def edited_case(folder, name, *replacements):
    """A copy of a case's problem file, with pieces of its text replaced."""
    text = case_file(name).read_text().replace('"trajectories.csv"', json.dumps(str(CASES / name / "trajectories.csv")))
    return write_edited(folder, text, replacements)


def write_edited(folder, text, replacements):
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    (folder / "problem.toml").write_text(text, encoding="utf-8")
    return folder / "problem.toml"


def run_json(capsys, *arguments):
    """The exit code and the one JSON object of a command."""
    code = main([*map(str, arguments), "--json"])
    return code, json.loads(capsys.readouterr().out)


def random_settings(seed, *, errors=None, growth=0.9, units=0, samples=None, horizon=None, kappa=None):
    """Simulated runs and settings that mix every kind of cost and constraint.

    `growth` is the plant's spectral radius. `units` spreads the columns' sizes over that many decades.
    """
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    T, N = horizon or int(rng.integers(1, 6)), samples or int(rng.integers(3, 12))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= growth / np.abs(np.linalg.eigvals(A)).max()
    value = np.eye(n)
    for _ in range(30):
        gain = -np.linalg.solve(np.eye(m) + B.T @ value @ B, B.T @ value @ A)
        value = np.eye(n) + A.T @ value @ (A + B @ gain)
    x0 = rng.normal(size=n)
    x, u = np.zeros((N, T + 1, n)), np.zeros((N, T, m))
    x[:, 0] = x0 + rng.choice([0, 0.2]) * rng.normal(size=(N, n))
    for k in range(T):
        u[:, k] = x[:, k] @ gain.T + 0.2 * rng.normal(size=(N, m))
        x[:, k + 1] = x[:, k] @ A.T + u[:, k] @ B.T + 0.1 * rng.normal(size=(N, n))
    sx, su = (10 ** (units * rng.uniform(-0.5, 0.5, size)) for size in (n, m))
    sy = np.concatenate([np.tile(sx, T + 1), np.tile(su, T)])
    size = rng.choice([0.001, 0.01]) / 10**units
    kind = errors or rng.choice(["norm", "entrywise", "mixed"])
    error_A = size * rng.random((n, n)) if kind == "entrywise" else size
    error_B = size * rng.random() if kind == "norm" else size * rng.random((n, m))
    cost = {
        "Q": rng.normal(size=(n, n)) / sx,
        "R": 0.2 * np.eye(m) / su,
        "x_ref": 0.3 * rng.normal(size=(T + 1, n)) * sx,
    }
    slopes = rng.normal(size=(3, len(sy))) / sy
    pieces = {"a": np.vstack([slopes, -slopes.mean(axis=0)]), "b": rng.normal(size=4) + 2}
    room = rng.choice([0.8, 1.5, 4.0])
    reach_x, reach_u = room * np.abs(x[:, 1:, 0]).max() * sx[0], room * np.abs(u[:, :, 0]).max() * su[0]
    constraints = [
        {"beta": 0.3, "upper": {"x1": reach_x}, "lower": {"x1": -reach_x}, "per_step": bool(rng.integers(2))},
        {"beta": rng.choice([0.05, 0.5, 1.0]), "upper": {"u1": reach_u}, "rate": {"u1": 2 * reach_u}},
        {"beta": 0.4, "c": 0.3 * rng.normal(size=(2, len(sy))) / sy, "d": [-2 * room, -3 * room]},
    ]
    return {
        "data": drsls.Trajectories.from_arrays(x * sx, u * su),
        "horizon": T,
        "x0": x0 * sx,
        "model": {"A": A * sx[:, None] / sx, "B": B * sx[:, None] / su, "error_A": error_A, "error_B": error_B},
        "cost": [cost, pieces, cost | pieces][rng.integers(3)],
        "constraints": [constraint for constraint in constraints if rng.random() < 0.6],
        "kappa": rng.choice([0, 0.01]) * sx.min() / 10 ** (units / 2) if kappa is None else kappa,
    }


def random_problem(seed, scale=None, **options):
    return drsls.make_problem(**random_settings(seed, **options), scale=scale)


def random_controller(problem, rng, size=0.4):
    n, m, T = problem.n, problem.m, problem.horizon
    K = size * rng.normal(size=(m * T, n * (T + 1))) * np.kron(np.tri(T, T + 1), np.ones((m, n)))
    return drsls.Controller(K, rng.normal(size=m * T), A=problem.model.A, B=problem.model.B, x0=problem.x0)


def random_plant(problem, rng, corner):
    """A plant inside the error bounds, or at one of their corners."""
    n, plant = problem.n, []
    model, scale = problem.model, problem.scale
    for matrix, error, columns in ((model.A, model.error_A, scale[:n]), (model.B, model.error_B, scale[n:])):
        change = rng.choice([-1.0, 1.0], matrix.shape) if corner else rng.uniform(-1, 1, matrix.shape)
        if error.ndim == 0:
            if corner:
                change *= np.eye(n)[:, rng.integers(n, size=matrix.shape[1])]
            change = change / np.abs(change).sum(axis=0) * scale[:n, None] / columns
        plant.append(matrix + error * change)
    return plant


def step_through(controller, A, B, x0, noise):
    """y of one run, by the plainest possible loop."""
    controller.reset()
    states, inputs = [np.array(x0)], []
    for w in noise:
        inputs.append(controller.step(states[-1]))
        states.append(A @ states[-1] + B @ inputs[-1] + w)
    return np.concatenate(states + inputs)


def true_disturbances(problem, A, B):
    x, u = problem.samples.states, problem.samples.inputs
    return x[:, 1:] - np.einsum("ab,ikb->ika", A, x[:, :-1]) - np.einsum("ab,ikb->ika", B, u)


def cvar_by_definition(values, beta):
    """The least of t + E(X - t)+ / beta, which is reached at one of the values."""
    return min(t + np.maximum(values - t, 0).mean() / beta for t in values)


def outcomes(problem, y):
    """The mean cost and each CVaR of some runs."""
    cost = problem.cost
    costs = [np.abs(cost.W @ run - cost.r).sum() + max(cost.a @ run + cost.b, default=0) for run in y]
    risks = [cvar_by_definition((y @ risk.c.T + risk.d).max(axis=1), risk.beta) for risk in problem.constraints]
    return np.array([np.mean(costs), *risks])


def bounds_of(certificate):
    return np.array([certificate.cost, *(risk.cvar_bound for risk in certificate.constraints)])


FAULTS = ROOT / "tests" / "faults"


def fault(name, folder=None, *replacements):
    """The problem file of a stored fault; with a folder, a copy of it with pieces of its text replaced."""
    (home,) = FAULTS.glob(f"*/{name}")
    if folder is None:
        return home / "problem.toml"
    text = (home / "problem.toml").read_text().replace('"log.csv"', json.dumps(str(home / "log.csv")))
    return write_edited(folder, text, replacements)


class Tank:
    """A simulated plant with a hidden state, a noisy sensor and a gain of 1: two lags in series."""

    def __init__(self, seed=0, delay=0, noise=0.01, pole=0.8):
        self.rng, self.noise, self.pole = np.random.default_rng(seed), noise, pole
        self.state, self.queue, self.load = np.zeros(2), [0.0] * delay, 0.0

    def read(self):
        return np.array([self.state[0] + self.noise * self.rng.normal()])

    def step(self, u):
        self.queue.append(float(np.ravel(u)[0]))
        level, feed = self.state
        self.state = np.array([self.pole * level + 0.2 * feed, 0.4 * feed + 0.6 * (self.queue.pop(0) + self.load)])
        self.state += self.noise * self.rng.normal(size=2)
        return self.read()

    def log(self, rows=400):
        levels = np.repeat(self.rng.uniform(-1.5, 1.5, rows), self.rng.integers(1, 7, rows))[:rows]
        readings = [self.read()[0], *(self.step(u)[0] for u in levels[:-1])]
        return pd.DataFrame({"y": readings, "u": levels})


def tank_problem(log=None, **changes):
    settings = {
        "horizon": 8,
        "x0": [0.0],
        "u0": [0.0],
        "model": {"fit": True, "lags": "auto", "delay": "auto"},
        "bound": "sampled",
        "cost": {"Q": [[1.0]], "x_ref": [0.7]},
        "actuators": {"lower": {"u": -2.0}, "upper": {"u": 2.0}},
        "constraints": [{"name": "ceiling", "beta": 0.2, "per_step": True, "upper": {"y": 1.0}}],
    }
    log = Tank().log() if log is None else log
    data = drsls.read_logs(log, states=["y"], inputs=["u"], disturbances=["d"] * ("d" in log))
    return drsls.make_problem(data, **settings | changes)


UNTUNED = {"loop": {"adapt": 0.2}, "cost": {"Q": [[1.0]], "x_ref": [0.7], "move": [[0.02]]}}  # builds quickly


def drive(loop, tank, steps, **arguments):
    """Readings, inputs and statuses."""
    rows, y = [], tank.read()
    for _ in range(steps):
        u = loop.step(y, **arguments)
        y = tank.step(u)
        rows.append((y[0], u[0], loop.status))
    return [np.array(column) for column in zip(*rows, strict=True)]


def oven(x, u, rng):
    return 0.9 * x + 0.1 * (20 + u) + 0.1 * rng.standard_normal(np.shape(x))


def oven_log(rows=600, seed=0, delay=0, freedom=1e9):
    """A simulated oven whose whole state is measured. Its noise is Student's t."""
    rng, x = np.random.default_rng(seed), [75.0]
    u = np.repeat(rng.uniform(30, 80, rows), 5)[:rows]
    for k in range(rows - 1):
        x.append(0.9 * x[-1] + 0.1 * (20 + u[max(k - delay, 0)]) + 0.1 * rng.standard_t(freedom))
    return pd.DataFrame({"T": x, "heat": u})


def oven_problem(log, **changes):
    inputs = [name for name in log if name not in ("T", "room")]
    settings = {
        "horizon": 10,
        "x0": [80.0],
        "model": {"fit": True},
        "bound": "sampled",
        "cost": {"Q": [[1.0]], "x_ref": [80.0], "move": np.eye(len(inputs)) / 1000},
        "constraints": [{"name": "hot", "beta": 0.2, "upper": {"T": 83.0}}],
        "actuators": {"lower": dict.fromkeys(inputs, 0), "upper": dict.fromkeys(inputs, 100)},
        "loop": {"adapt": 0.2},
    }
    data = drsls.read_logs(log, states=["T"], inputs=inputs, disturbances=["room"] * ("room" in log))
    return drsls.make_problem(data, **settings | changes)
