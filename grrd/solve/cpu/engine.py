"""The CPU back end's arrays, and the kernels that each operation of the iteration runs on them."""

import numpy as np

from grrd.arrays import Counts, Picture
from grrd.model.sensor import Sensor
from grrd.model.size import Size
from grrd.solve.cpu import passes, pointwise, smoothing
from grrd.solve.cpu.planes import new_planes, visible
from grrd.solve.cpu.team import Team, default_threads
from grrd.solve.noise import SampleModel
from grrd.solve.prior import Prior
from grrd.solve.schedule import Step
from grrd.solve.tiles import LANES, TileMatrix, aligned_zeros, padded_width

# Below these shares, waking a thread costs more than it saves.
_BLOCKS_PER_THREAD = 50_000
_POINTS_PER_THREAD = 15_000


class CpuEngine:
    def __init__(self, matrix: TileMatrix, sensor: Sensor, scene: Size, threads: int | None = None) -> None:
        self._tiles, self._shape, self._size = matrix.tiles, matrix.shape, scene
        self._tile_count, blocks = len(self._tiles.gains), len(self._tiles.weights)
        self._tile_team = Team(threads or min(default_threads(), 1 + blocks // _BLOCKS_PER_THREAD))
        self._row_team = Team(threads or min(default_threads(), 1 + scene.area // _POINTS_PER_THREAD))
        equal_blocks = np.linspace(0, blocks, self._tile_team.size + 1)
        self._shares: list[int] = np.searchsorted(self._tiles.starts, equal_blocks).tolist()

        points = scene.height * padded_width(scene.width)
        self._samples = aligned_zeros((self._tile_count * LANES,), sensor.dtype)
        self._lane_exposures, self._line_time = np.zeros(LANES, np.float32), np.float32(0)
        self._quads = aligned_zeros((4 * points,), np.float32)
        self._sums = aligned_zeros((self._tile_team.size, 8 * points), np.float32)
        self._inside = (np.arange(padded_width(scene.width) + 1) < scene.width).astype(np.float32)
        self._rough, self._estimate, self._ahead = (new_planes(scene, 3) for _ in range(3))
        self._scratch = new_planes(scene, 3), new_planes(scene, 3)
        self._terms, self._links = new_planes(scene, 6), new_planes(scene, 12)

    def load(self, counts: Counts, first_exposure: float, line_time: float, model: SampleModel) -> int:
        self._lane_exposures[:] = first_exposure + line_time * self._shape.rows
        self._line_time = np.float32(line_time)
        frame = counts.reshape(-1)

        def load_share(first: int, stop: int) -> float:
            passes.gather_samples(first, stop, self._tiles, self._shape.sample_offsets, frame, self._samples)
            return float(passes.count_saturated(first, stop, self._tiles, self._samples, model.saturates_at))

        return round(sum(self._tile_team.split(self._tile_count, load_share)))

    def glimpse(self, model: SampleModel) -> None:
        self.fused_pass(model, from_black=True)
        self._by_rows(pointwise.glimpse, self._sums, self._shape.quad_colours, self._rough)

    def start_from_glimpse(self) -> None:
        self._estimate[...] = self._ahead[...] = self._rough

    def iterate(self, model: SampleModel, step: Step, prior: Prior, sweeps: list[tuple[float, float]]) -> float:
        width, colours = self._size.width, self._shape.quad_colours
        step, prior = _as_float32(step), _as_float32(prior)
        self._by_rows(pointwise.to_quads, self._ahead, colours, self._quads)
        self.fused_pass(model, faint=bool(step.faint))

        def prepare(first: int, stop: int, width: int) -> None:
            pointwise.data_terms(first, stop, width, self._sums, colours, self._ahead, step, self._terms)
            smoothing.link_neighbours(first, stop, width, self._inside, self._ahead, self._terms, prior, self._links)

        self._by_rows(prepare)
        previous = current = self._ahead
        for index, (relaxation, inertia) in enumerate(sweeps):
            following = self._scratch[index % 2]
            self._by_rows(smoothing.sweep, self._terms, self._links, previous, current, relaxation, inertia, following)
            previous, current = current, following
        corrected = self._by_rows(pointwise.advance, self._inside, current, step, self._estimate, self._ahead)
        return float(sum(corrected)) / (3 * self._size.area)

    def picture(self, unit: float) -> Picture:
        return np.expm1(visible(self._estimate, self._size), order="C") * np.float32(unit)

    def fused_pass(self, model: SampleModel, from_black: bool = False, faint: bool = False) -> None:
        stops = self._tiles.starts[1:] if faint else self._tiles.strong_stops
        model = _as_float32(model)
        self._tile_team.run(
            lambda member: passes.fused_pass(
                self._shares[member], self._shares[member + 1], self._tiles, stops, self._samples, self._lane_exposures,
                self._line_time, model, self._quads, from_black, self._sums[member],
            )
        )  # fmt: skip

    def _by_rows(self, kernel, *arguments):
        return self._row_team.split(self._size.height, kernel, self._size.width, *arguments)


def _as_float32(values):
    return values._make(np.array(values, np.float32))
