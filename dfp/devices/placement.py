"""Shares the players out over the devices, and runs the devices concurrently."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Fields, join, prefixed, section, select
from dfp.devices.cluster import Cluster
from dfp.devices.machine import cores
from dfp.devices.shard import Shard


class Placement:
    """Each device owns a fixed, balanced run of players, split into shards that fit at once.

    ``split`` says into how many shards a given number of players goes.
    """

    # The most shards that a CPU trains at the same time.
    most_lanes = 4

    def __init__(self, cluster: Cluster, players: int | Array, split: Callable[[int], int]) -> None:
        self.cluster = cluster
        players = np.arange(players) if isinstance(players, int) else players
        self.shares = np.array_split(players, cluster.size)
        self.shards: list[Shard] = []
        self._members: list[Array] = []
        self._halt = threading.Event()
        for rank, share in enumerate(self.shares):
            for members in np.array_split(share, split(len(share))) if len(share) else ():
                self._members.append(members)
                if rank in cluster.local:
                    self.shards.append(Shard(members, cluster.local[rank], self._halt))

    def place(self, arrays: Arrays) -> None:
        """Store each player's rows of ``arrays`` on her device."""
        self.map(lambda shard: shard.store(select(arrays, shard.players)))

    def describe(self, members: Array | None = None) -> list[str]:
        """A line for each device. If it shares out policies, ``members`` marks their users."""
        lines = []
        for rank, share in enumerate(self.shares):
            device = self.cluster.local.get(rank, f"device {rank}, on another worker")
            share = share if members is None else np.flatnonzero(members[share].any(0))
            owned = self._named(share) if len(share) else "idle"
            lines.append(f"{device.removeprefix('/job:localhost/replica:0/task:0')}: {owned}")
        return lines

    def _named(self, share: Array) -> str:
        if np.ptp(share) >= len(share):
            return f"{len(share)} players"
        return f"player {share[0]}" if len(share) == 1 else f"players {share[0]}-{share[-1]}"

    def map(self, work: Callable[[Shard], Arrays | None], players: Array | None = None) -> Arrays:
        """Run ``work`` on the shards of ``players`` (all by default), on every worker.

        Every worker gets all the results, joined along their first axis in player order.
        """
        return join(self.each(work, players))

    def gather(
        self, kind: type[Fields], work: Callable[[Shard], Fields], players: Array | None = None
    ) -> Fields:
        """`map`, for results that are dataclasses of arrays."""
        return kind(**self.map(lambda shard: vars(work(shard)), players))

    def each(self, work: Callable[[Shard], Arrays | None], players: Array | None) -> list[Arrays]:
        """The same results, by shard."""
        firsts = [int(m[0]) for m in self._members if players is None or m[0] in players]
        shards = [shard for shard in self.shards if shard.players[0] in firsts]
        merged = self.cluster.share(lambda: self._run(work, shards))
        return [section(str(first), merged) for first in firsts]

    def _run(self, work: Callable[[Shard], Arrays | None], shards: Sequence[Shard]) -> Arrays:
        def serve(shard: Shard) -> Arrays:
            with tf.device(shard.device):
                return prefixed(str(shard.players[0]), work(shard) or {})

        devices = {shard.device for shard in shards}
        # One shard's small operations cannot keep a CPU's cores busy, so a few run side by side.
        lanes = max(1, min(self.most_lanes, cores()) // max(1, len(devices)))
        self._halt.clear()
        with contextlib.ExitStack() as stack:
            pools = {
                device: stack.enter_context(ThreadPoolExecutor(lanes if "CPU" in device else 1))
                for device in devices
            }
            stack.callback(self._halt.set)  # after an error or Ctrl-C, the other shards stop too
            jobs = [pools[shard.device].submit(serve, shard) for shard in shards]
            done = wait(jobs, return_when=FIRST_EXCEPTION).done
            return {name: value for job in done for name, value in job.result().items()}


class CrowdPlacement(Placement):
    """A shard for each delegate of a crowd. ``delegates`` ``[N]`` names everyone's."""

    def __init__(self, cluster: Cluster, delegates: Array) -> None:
        self.players, self._rows = np.unique(delegates, return_inverse=True)
        super().__init__(cluster, self.players, lambda count: count)

    def map(self, work: Callable[[Shard], Arrays | None], players: Array | None = None) -> Arrays:
        """A row for every player, which is her delegate's."""
        return select(super().map(work), self._rows)
