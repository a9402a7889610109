"""One agent beside a fixed population. That game stands for the whole where nothing is solved.

The options are checked against it, its functions are tried, and a run folder recognises them.
"""

from itertools import product

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, select
from dfp.mean_field.flow import as_matrices
from dfp.mean_field.held import Joined, as_agents, as_paths
from dfp.mean_field.summaries import Summaries, first_kernels
from dfp.probes.game import naming
from dfp.problem.game import Game
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.population import Population, of_arrays
from dfp.problem.promotion import call

# The particles of the fixed population. Run folders depend on them.
PARTICLES = 16


def reference_game(game: MeanFieldGame) -> Game:
    arrays = _fixed_population(game, 0)

    def valued(name: str, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        population = of_arrays(arrays, x, final=a is None)
        return as_paths(game.value(name, t, as_agents(x), as_agents(a), population))

    return game.of_players(1, valued)


def _fixed_population(game: MeanFieldGame, *seeds: int) -> Arrays:
    """One for each seed. Its controls differ, and are above zero if the bounds allow it."""
    x = np.array([game.law.draw(np.random.default_rng(seed), PARTICLES) for seed in seeds])
    waves = np.sin(np.add.outer(seeds, np.arange(PARTICLES * game.control_dim)))
    a = 0.3 + 0.2 * waves.reshape(len(seeds), PARTICLES, -1)
    a = np.clip(a, *game.bounds) if isinstance(game.bounds, tuple) else a
    return Summaries(few=True, kernels=True)({"x": x, "a": a} | first_kernels(x))


def tried(game: MeanFieldGame, reference: Game, planner: bool) -> Summaries:
    """What its functions read of the population. A ValueError says if one of them is wrong."""
    read = set[str]()

    def value(name: str, x: Array, a: Array, arrays: Arrays, joined: bool = False) -> Array:
        def function(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
            def reader(key: str) -> Tensor:
                read.add(key)
                return tf.cast(arrays[key], x.dtype)

            final = name == "terminal_cost"
            population = Population(reader, final)
            if joined:
                population = Joined(reader, x, None if final else a, 0 * x[0, :, 0])
            return game.value(name, t, x, a, population)

        with naming(reference, name, x, a):
            return call(function, *(tf.constant(v, tf.float64) for v in (0.0, x, a))).numpy()

    agents = _fixed_population(game, 1, 2)
    x, a = (agents[name][:, :5] for name in "xa")
    around = _fixed_population(game, 3, 4)
    first = np.arange(x[..., 0].size).reshape(*x.shape[:2], 1) == 0
    for name, move in product(game.functions, (0.125, -8.0)):
        far_x, far_a = (np.where(first, v, v + move * (np.abs(v) + 1)) for v in (x, a))
        others = _fixed_population(game, 3, 5)
        old = value(name, x, a, around)
        new = value(name, far_x, far_a, others)
        if not np.allclose(old[0, 0], new[0, 0], rtol=1e-6, atol=0, equal_nan=True):
            raise ValueError(
                f"`{name}` must mix agents only through `population`, but its value for one "
                "changed with the others, or with another path. Write "
                "population.mean(population.x) for their mean, and x[..., 0] for a coordinate."
            )
    if "kernels/centre" in read:
        weights = reference.diffusion
        if "diffusion" in game.functions:
            weights = value("diffusion", x, a, around)
        else:
            weights = weights.value[None] if callable(weights) else np.full(x.shape, weights)
        _require_own_noise(as_matrices(weights, game.noise_dim), game)
    if planner and "kernels/centre" in read:
        raise ValueError(
            "`game` must not read `population.density` under `cooperate`, since particles do not "
            "tell what one more agent adds to it. Use `population.pairwise` with a kernel."
        )
    for name in game.functions if planner else ():
        point = x[:1], a[:1], select(around, slice(1))
        if not np.allclose(value(name, *point), value(name, *point, joined=True), equal_nan=True):
            raise ValueError(
                f"`{name}` must average the particles only by `population.mean` or "
                "`population.pairwise` under `cooperate`, which weighs them. Received: another "
                "reduction over them, such as ops.mean(population.x, axis=1)"
            )
    return Summaries(few=planner or "few/x" in read, kernels="kernels/centre" in read)


def _require_own_noise(weights: Array, game: MeanFieldGame) -> None:
    rank = np.linalg.matrix_rank(np.nan_to_num(weights)).max()
    if rank < game.state_dim:
        raise ValueError(
            "`population.density` needs noise of one's own in every direction of the state, or "
            f"there may be no density. Received a `diffusion` of rank {rank}, with d = "
            f"{game.state_dim}. Use `population.pairwise` with a kernel."
        )
