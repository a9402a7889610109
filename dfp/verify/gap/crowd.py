"""The Nash gap in a crowd of like players, found for its delegates.

Her deviation is one Newton step from the controls that she plays. The step's gradient is regressed
on her own state, the others' mean and her control, so it does not look ahead.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import tensorflow as tf

from dfp.arrays import Array, Arrays
from dfp.core.paths import Paths
from dfp.devices.cluster import Cluster
from dfp.devices.placement import CrowdPlacement
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.information.information import Information
from dfp.policies.feedback import regress
from dfp.policies.shared import Shared, surroundings
from dfp.problem.grid import Stream, generator
from dfp.verify.deviations.crowd_costates import CrowdVariate
from dfp.verify.deviations.evaluator import DeviationEvaluator, probing_paths
from dfp.verify.gap.bounds import gap_table
from dfp.verify.gap.relaxation import CostateRelaxation

Playing = Callable[[Array], Paths]


class CrowdRelaxation(CostateRelaxation):
    """``play`` simulates the policy. Each shard's own weights are zero, and stay so."""

    # The shares of the Newton step that are tried, as in a backtracking line search.
    shares = (0.0, 0.25, 0.5, 1.0)

    def __init__(
        self,
        evaluator: DeviationEvaluator,
        placement: CrowdPlacement,
        rivals: Arrays,
        play: Playing,
    ) -> None:
        self._play = play
        self._steps = dict[Shard, tuple[Arrays, Array]]()
        evaluator.place_blank(placement)
        super().__init__(CrowdVariate(evaluator), placement, rivals, {})

    def sample(self, noise: Array) -> PathSample:
        played = self._play(noise)
        paths = {
            "noise": noise,
            "trail": played.states.swapaxes(0, 1),
            "belief": self.grid.batched(played.controls),
        }
        return PathSample(paths, self._rivals)

    def _played(self, sample: PathSample) -> Array:
        return sample.paths["belief"]

    def _prepare(self, shard: Shard) -> None:
        rng = generator(self.evaluator.seed, Stream.GAP, 4)
        sample = self.sample(self.grid.noise(rng, self._costates.paths))
        held = sample.rows(slice(None), held=self._played(sample))
        scales = self.evaluator.scales(shard, held.rows(slice(probing_paths(self.grid))), rng)[0]
        quiet = self._costates.respond(shard, self._guess(shard, held, rng), held, rng)
        steps, k, paths = quiet["gradient"].shape[1:]
        inverse = scales["inverse_root"][0]
        low, high = (side[0, :, None] for side in self.grid.limits)
        stuck = np.where(quiet["gradient"] > 0, quiet["controls"] <= low, quiet["controls"] >= high)
        white = inverse.T @ (quiet["gradient"] * ~stuck).reshape(-1, paths)
        fit = regress(self._inputs(shard, sample), white.reshape(steps, k, paths).mT)

        def cost(share: float) -> float:
            self._steps[shard] = fit, share * inverse
            return np.nan_to_num(self._learned(shard, sample)["cost"].mean(dtype=float), nan=np.inf)

        self._steps[shard] = fit, min(self.shares, key=cost) * inverse
        super()._prepare(shard)

    def _inputs(self, shard: Shard, sample: PathSample) -> Array:
        """``[steps, P, 2 d + k]``."""
        player = int(shard.players[0])
        states = sample.paths["trail"][:, :-1]
        hers = surroundings({}, tf.constant(states.reshape(-1, *self.grid.game.x0.shape)), player)
        hers = [part.numpy().reshape(*states.shape[:2], -1) for part in hers]
        return np.concatenate([*hers, self._played(sample)[:, :, player]], 2).swapaxes(0, 1)

    def _learned(self, shard: Shard, sample: PathSample) -> Arrays:
        fit, inverse = self._steps[shard]
        white = fit["bias"][..., None] + fit["linear"] @ self._inputs(shard, sample).mT
        nudge = -(inverse @ white.reshape(len(inverse), -1)).reshape(1, *white.shape)
        return self.evaluator.respond(
            shard, sample.rows(slice(None), held=self._played(sample)), nudge
        )


def crowd_gap(
    information: Information, play: Playing, cluster: Cluster, seed: int, jit: bool
) -> pd.DataFrame:
    """Both bounds, for the policy that is the initial belief, and that ``play`` simulates."""
    grid = information.grid
    evaluator = DeviationEvaluator(information, Shared(grid, (1,)), probing_paths(grid), seed, jit)
    relaxation = CrowdRelaxation(
        evaluator,
        CrowdPlacement(cluster.here(), grid.grouping.delegates),
        information.initial_rivals,
        play,
    )
    costs = play(grid.fixed_noise(evaluator.seed)).costs[:, grid.grouping.delegates]
    table = gap_table(relaxation, costs.mean(0, np.float64), costs.std(0, np.float64))
    table.attrs["examined"] = grid.grouping.examined.tolist()
    table.attrs["assumes"] += (
        f" Only {len(grid.grouping.examined)} of the {grid.players} like players were "
        "examined. Each other has the row of the one who starts nearest to her."
    )
    return table
