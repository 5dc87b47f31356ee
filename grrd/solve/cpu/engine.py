"""The CPU back end's arrays, and the kernels that each operation of the iteration runs on them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.model.sensor import Sensor
from grrd.model.size import Size
from grrd.solve.cpu import passes, pointwise, smoothing, tracking
from grrd.solve.cpu.jit import Kernel
from grrd.solve.cpu.planes import new_planes
from grrd.solve.cpu.team import Team, default_threads
from grrd.solve.engine import Exposure, Outcome, in_float32
from grrd.solve.motion import CELL, SHIFTS, Carry
from grrd.solve.noise import SampleModel
from grrd.solve.schedule import Step
from grrd.solve.tiles import LANES, TileMatrix, aligned_zeros, padded_width

# Below these shares, waking a thread costs more than it saves.
_BLOCKS_PER_THREAD = 50_000
_POINTS_PER_THREAD = 15_000


class CpuEngine:
    """Implements `grrd.solve.engine.Engine`."""

    backend = "cpu"

    def __init__(self, matrix: TileMatrix, sensor: Sensor, scene: Size, threads: int | None = None) -> None:
        self._tiles, self._shape, self._size = matrix.tiles, matrix.shape, scene
        self._tile_count, blocks = len(self._tiles.gains), len(self._tiles.weights)
        self._tile_team = Team(threads or min(default_threads(), 1 + blocks // _BLOCKS_PER_THREAD))
        self._row_team = Team(threads or min(default_threads(), 1 + scene.area // _POINTS_PER_THREAD))
        equal_blocks = np.linspace(0, blocks, self._tile_team.size + 1)
        self._shares: list[int] = np.searchsorted(self._tiles.starts, equal_blocks).tolist()

        points = scene.height * padded_width(scene.width)
        self._samples = aligned_zeros((self._tile_count * LANES,), sensor.dtype)
        self._quads = aligned_zeros((4 * points,), np.float32)
        self._sums = aligned_zeros((self._tile_team.size, 8 * points), np.float32)
        self._inside = (np.arange(padded_width(scene.width) + 1) < scene.width).astype(np.float32)
        self._rough, self._rough_before = new_planes(scene, 3), new_planes(scene, 3)
        self._rough_noise = new_planes(scene, 3)
        self._estimate, self._ahead = new_planes(scene, 3), new_planes(scene, 3)
        self._scratch = new_planes(scene, 3), new_planes(scene, 3)
        self._terms, self._links = new_planes(scene, 6), new_planes(scene, 12)
        cells = (-(-side // CELL) for side in scene.shape)
        self._costs = np.zeros((*cells, SHIFTS, SHIFTS), np.float32)
        self._saturated = self._unsettled = 0

    def load(self, counts: Counts, exposure: Exposure, saturates_at: float) -> None:
        self._exposure = exposure
        frame = counts.reshape(-1).view()
        frame.flags.writeable = False  # Numba would compile once for each kind of array.

        def load_share(first: int, stop: int) -> int:
            passes.gather_samples(first, stop, self._tiles, self._shape.sample_offsets, frame, self._samples)
            return int(passes.count_saturated(first, stop, self._tiles, self._samples, saturates_at))

        self._saturated = sum(self._tile_team.split(self._tile_count, load_share))

    def perform(self, routine: Callable[[], None], picture: Picture) -> Outcome:
        routine()
        self._by_rows(pointwise.to_radiance, self._estimate, np.float32(self._exposure.unit), picture)
        return Outcome(self._saturated, self._unsettled)

    def glimpse(self, model: SampleModel) -> None:
        self._rough, self._rough_before = self._rough_before, self._rough
        self.fused_pass(model, from_black=True)
        self._by_rows(pointwise.glimpse, self._sums, self._shape.quad_colours, self._rough, self._rough_noise)

    def start_from_glimpse(self) -> None:
        self._estimate[...] = self._ahead[...] = self._rough

    def start_from_last(self, carry: Carry) -> None:
        carry, split = in_float32(carry), self._row_team.split
        costs, estimate, rough = self._costs, self._estimate, self._rough
        split(len(costs), tracking.match_cells, self._inside, rough, estimate, carry, costs)
        costs += carry.consensus * costs.mean(axis=(0, 1))
        pictures = self._rough_before, estimate, rough, self._rough_noise, self._ahead
        split(len(costs), tracking.carry_over, self._size.width, costs, carry, *pictures)
        estimate[...] = self._ahead

    def iterate(self, model: SampleModel, step: Step) -> None:
        colours, ahead, terms, links = self._shape.quad_colours, self._ahead, self._terms, self._links
        stride, prior = in_float32(step.stride), in_float32(step.prior)
        self._by_rows(pointwise.to_quads, ahead, colours, self._quads)
        self.fused_pass(model, every_block=step.every_block)

        def prepare(first: int, stop: int, width: int) -> None:
            pointwise.data_terms(first, stop, width, self._sums, colours, ahead, stride, terms)
            smoothing.link_neighbours(first, stop, width, self._inside, ahead, terms, prior, links)

        self._by_rows(prepare)
        previous = current = ahead
        for index, factors in enumerate(step.sweeps):
            following = self._scratch[index % 2]
            self._by_rows(smoothing.sweep, terms, links, previous, current, *factors, following)
            previous, current = current, following
        shares = self._by_rows(pointwise.advance, self._inside, current, terms, stride, self._estimate, ahead)
        self._unsettled = int(sum(shares))

    def fused_pass(self, model: SampleModel, from_black: bool = False, every_block: bool = False) -> None:
        stops = self._tiles.starts[1:] if every_block else self._tiles.strong_stops
        frame = (
            self._tiles,
            stops,
            self._samples,
            self._exposure.strips,
            self._exposure.stray,
            in_float32(model),
        )

        def pass_share(member: int) -> None:
            first, stop = self._shares[member : member + 2]
            passes.fused_pass(first, stop, *frame, self._quads, from_black, self._sums[member])

        self._tile_team.run(pass_share)

    def _by_rows(self, kernel: Kernel, *arguments: object) -> list[Any]:
        return self._row_team.split(self._size.height, kernel, self._size.width, *arguments)
