"""The single measurements behind experiments/benchmark.py. Each prints one line of JSON."""

import contextlib
import json
import pkgutil
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

from dfp.experiments import command

command.load_tensorflow()

import keras  # noqa: E402
import numpy as np  # noqa: E402
import tensorflow as tf  # noqa: E402

import dfp  # noqa: E402
from dfp.devices.cluster import Cluster  # noqa: E402
from dfp.experiments.examples import preset, start  # noqa: E402
from dfp.plan import Plan  # noqa: E402
from dfp.policies.model import player_model  # noqa: E402
from dfp.solvers.direct.method import Direct  # noqa: E402
from dfp.solvers.direct.sizes import Sizes  # noqa: E402


def _of_tests(name: str) -> Any:
    """``module.name``, from the package of test games."""
    return pkgutil.resolve_name(f"tests.cases.{name}")


def _plan(n: int, steps: int, training: dfp.Training) -> Plan:
    return Plan.checked(dfp.games.InterBank(start(n)[0]), steps, dfp.Play(), training, 0)


def _seconds(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The median time of a call, and how much longer the first call took."""
    times = []
    for _ in range(repeats + 1):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    median = float(np.median(times[1:]))
    return median, times[0] - median


def sgemm() -> dict[str, float]:
    """The machine's rate, and the first layer's forward and backward products at that rate."""
    square = tf.ones([3072, 3072])
    rate = 2 * 3072**3 / _seconds(lambda: (square @ square).numpy(), 5)[0]
    weights = 24 * 8 * sum(25 * k for k in range(20))
    return {"gflops": rate / 1e9, "ms": 2 * 2 * weights * 1024 / rate * 1e3}


def literal() -> dict[str, float]:
    """Epochs of one player's functional model through `Model.fit`, times 24 players."""
    plan, paths = _plan(24, 20, dfp.Training.paper()), 48 * 1024
    policy, rng = Sizes.of(plan).networks, np.random.default_rng(0)
    weights = {n: w[None].astype("float32") for n, w in policy.initial(rng, hidden=True).items()}
    subnets = policy.subnets(hidden=True)
    for subnet, values in zip(subnets, policy.values(weights), strict=True):
        subnet.set_weights([value.numpy() for value in values])
    full = player_model(policy, 0, subnets)
    model = keras.Model(full.input, full.output["cost"])
    model.compile("adam", loss=lambda _, cost: cost)
    data = {
        "x0": np.tile(plan.grid.game.x0.astype("float32"), (paths, 1, 1)),
        "noise": plan.grid.user_noise(plan.grid.noise(rng, paths)),
        "belief": np.zeros((paths, *plan.grid.play_shape), "float32"),
    }
    epoch, first = _seconds(lambda: model.fit(data, np.zeros(paths), batch_size=1024, verbose=0))
    return {"ms": 24 * epoch / 48 * 1e3, "tracing": 24 * first}


def step(n: int, steps: int, options: dict[str, Any], paper: bool = False) -> dict[str, float]:
    """One optimiser step of all players. The keras engine is timed on two, and scaled."""
    plan = _plan(n, steps, preset("paper" if paper else "fast", **options))
    direct = Direct(plan, Cluster())
    learner = direct.learner
    belief = direct.belief
    count = 48 if paper else 20
    paths = count * learner.sizes.batch
    belief.draw(np.random.default_rng(0), paths)
    belief.observe(0, learner.weights, np.arange(n))
    sample, placement = belief.sample("training"), learner.placement
    players = np.arange(2 if plan.training.engine == "keras" else n)
    order = np.random.default_rng(0).permutation(paths)
    placement.map(lambda shard: {"concave": learner.evaluator.precondition(shard, sample)}, players)
    burst, first = _seconds(
        lambda: placement.map(lambda g: learner.fit(g, sample, order, (1, 1)), players)
    )
    return {"ms": n / len(players) * burst / count * 1e3, "tracing": n / len(players) * first}


def repeat(solves: int) -> dict[str, float]:
    """How much the peak memory grows after the first of several solves."""
    peaks = []
    for seed in range(solves):
        dfp.solve(dfp.games.InterBank(start(5)[0], c=1 + seed / 10), 20, seed=seed, progress=False)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    return {"mb": (peaks[-1] - peaks[0]) * (1 if sys.platform == "darwin" else 1024) / 1e6}


def evaluation(paths: int) -> dict[str, float]:
    """A solve with at most the given number of evaluation paths."""
    training = dfp.Training(evaluation_paths=paths)
    dfp.solve(dfp.games.InterBank(start(10)[0]), 20, training=training, progress=False)
    return {}


@contextlib.contextmanager
def _timing() -> Iterator[dict[str, float]]:
    """The wall and CPU seconds of a solve, and the share of the first that its verdicts took."""
    from dfp.solvers.loop import StageLoop

    times = {"wall": -time.perf_counter(), "cpu": -time.process_time(), "verdict": 0.0}
    assess = StageLoop._assess

    def timed(loop: StageLoop) -> Any:
        start = time.perf_counter()
        found = assess(loop)
        times["verdict"] += time.perf_counter() - start
        return found

    with mock.patch.object(StageLoop, "_assess", timed):
        yield times
    times["wall"] += time.perf_counter()
    times["cpu"] += time.process_time()
    times["verdict"] /= times["wall"]


def nonlinear(name: str, information: str, *arguments: Any) -> dict[str, Any]:
    """A default solve of a game of tests/cases/finite.py or tests/cases/crowds.py."""
    case = _of_tests(name)(*arguments)
    play = dfp.Play(information=information)
    with _timing() as times:
        solution = dfp.solve(case.game, case.steps, play=play, progress=False)
    return times | {"status": solution.status, "stages": int(solution.history.stage.max())}


def _products(trainer: Any, state: Any) -> float:
    """The multiplications in the matrix products of one closed-loop iteration."""
    from dfp.adjoints.draws import StepNoise
    from dfp.policies.deep_network import trained_names

    grid = trainer.task.grid
    actors, critics = (
        sum(each[name].size for name in trained_names(each) if name != "level")
        for each in (state.actors, state.critics)
    )
    nodes = len(StepNoise(grid, trainer.task.model.controlled).weights)
    # Actors: the rollout, two passes for their slopes in the state, and three for the gradient.
    through_rivals = grid.players * state.actors["line"].size
    return grid.steps * trainer.paths * (6 * actors + (nodes + 2) * critics + through_rivals)


def many(name: str, size: int, method: str) -> dict[str, Any]:
    """A solve of a game of tests/cases/many.py. A deep one also gives an iteration's figures."""
    from dfp.solvers.deep.trainer import DeepTrainer

    case, train, iterations = _of_tests(f"many.{name}")(size), DeepTrainer.train, []

    def timed(trainer: DeepTrainer, state: Any, rates: Any, rng: Any) -> Any:
        start = time.perf_counter()
        found = train(trainer, state, rates, rng)
        iterations.append(((time.perf_counter() - start) / len(rates), _products(trainer, state)))
        return found

    play, training = dfp.Play(information=case.information), dfp.Training(method=method)
    with mock.patch.object(DeepTrainer, "train", timed), _timing() as times:
        solution = dfp.solve(case.game(), case.steps, play=play, training=training, progress=False)
    seconds, products = np.median(iterations, 0) if iterations else (np.nan, np.nan)
    found = {
        "error": case.error(solution),
        "limit": solution.error_limit,
        "value": solution.costs[0],
    }
    return times | found | {"status": solution.status, "ms": 1e3 * seconds, "products": products}


def radial_peer(python: str) -> dict[str, Any]:
    """The same for the problem in 100 coordinates, by deep-fbsde-nn under that interpreter."""
    case = _of_tests("many.Radial")()
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{name}.npy" for name in ("noise", "controls")]
        np.save(files[0], case.noise())
        command = [python, "-m", "experiments.fbsde_peer", *files]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return found if "missing" in found else found | {"error": case.error_of(np.load(files[1]))}


def walkers(particles: int, steps: int) -> dict[str, Any]:
    """A solve of the mean-field game with a mean over pairs."""
    case, training = (
        _of_tests("mean_field.Aversion")(steps=steps),
        dfp.Training(particles=particles),
    )
    with _timing() as times:
        solution = dfp.solve(case.game(), steps, training=training, progress=False)
    errors = {"error": case.error(solution), "limit": solution.error_limit}
    return times | errors | {"status": solution.status}


def one_path(name: str, steps: int | None = None) -> dict[str, Any]:
    """A default solve of a game of tests/cases/plans.py, and what it adds to the peak memory."""
    case = _of_tests(f"plans.{name}")(**{"steps": steps} if steps else {})
    game, solve = case.game(), dfp.solve
    peak, cpu = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    solution = solve(game, case.steps, progress=False)
    found: dict[str, Any] = {
        "cpu": time.process_time() - cpu,
        "stages": int(solution.history.stage.max()),
    }
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - peak
    found["mb"] = grown * (1 if sys.platform == "darwin" else 1024) / 1e6
    found["error"] = None if steps else case.error(solution)
    return found | {"status": solution.status, "steps": case.steps}


def stated(name: str, changes: dict[str, Any]) -> dict[str, Any]:
    """A default solve of a game of tests/cases/endless.py or tests/cases/periods.py."""
    case, solve = _of_tests(name)(**changes), dfp.solve
    game, play = case.game(), dfp.Play(information=case.information)
    with _timing() as times:
        solution = solve(game, case.steps, dt=case.dt, play=play, progress=False)
    errors = {"error": case.error(solution), "limit": solution.error_limit}
    return times | errors | {"status": solution.status}


def warm(name: str, parameter: str, changes: dict[str, Any], turns: int) -> dict[str, float]:
    """A game of `feedback_games` with the ``parameter`` raised, from no guess and warm.

    Each pair is timed on two games that are new to the process, and then on one that it has traced.
    """
    usual = _of_tests(f"feedback_games.{name}")(**changes)

    def raised(turn: int) -> Any:
        return replace(usual, **{parameter: (1.1 + 1e-4 * turn) * getattr(usual, parameter)})

    def solved(case: Any, initial: Any) -> tuple[Any, float]:
        play, cpu = dfp.Play(information=case.information, initial=initial), time.process_time()
        solution = dfp.solve(case.game(), case.steps, play=play, progress=False)
        if solution.status != "converged":
            raise RuntimeError(solution.reason)
        return solution, time.process_time() - cpu

    earlier = solved(usual, 0.0)[0]
    rows = []
    for turn in range(turns):
        case = raised(2 * turn)
        cold, cold_seconds = solved(raised(2 * turn + 1), 0.0)
        warm, warm_seconds = solved(case, earlier)
        rows.append([cold_seconds, warm_seconds, solved(case, 0.0)[1], solved(case, earlier)[1]])
    names = "cold", "warm", "cold_again", "warm_again"
    found = dict(zip(names, np.median(rows, 0), strict=True))
    return found | {
        "cold_error": raised(2 * turns - 1).error(cold),
        "warm_error": case.error(warm),
        "share": found["warm"] / found["cold"],
        "share_again": found["warm_again"] / found["cold_again"],
    }


def gap(name: str, information: str) -> dict[str, Any]:
    """A default solve of the paper's ten banks or of the nonlinear pair, and then its Nash gap."""
    pair = _of_tests("feedback_games.Pairs")()
    games = {"banks": (dfp.games.InterBank(start(10)[0]), 20), "pair": (pair.game(), pair.steps)}
    with _timing() as solving:
        solution = dfp.solve(*games[name], play=dfp.Play(information=information), progress=False)
    cpu = time.process_time()
    upper = (solution.nash_gap()["upper"] / np.abs(solution.costs)).max()
    return {"solve": solving["cpu"], "gap": time.process_time() - cpu, "upper": upper}


if __name__ == "__main__":
    function, *arguments = json.loads(sys.argv[1])
    print(json.dumps(globals()[function](*arguments)))
