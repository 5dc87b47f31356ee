"""The CPU back end's arrays, and the kernels that each operation of the iteration runs on them."""

from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from grrd.arrays import Array, Counts, Floats, Picture
from grrd.model.sensor import Sensor
from grrd.model.size import Size
from grrd.solve.cpu import passes, pointwise, smoothing, warping
from grrd.solve.cpu.halo import Pyramid
from grrd.solve.cpu.jit import Kernel
from grrd.solve.cpu.planes import MARGIN, new_planes
from grrd.solve.cpu.thread_pool import ThreadPool, default_threads
from grrd.solve.engine import Exposure, Outcome, in_float32
from grrd.solve.halo import WIDE, grid_shapes, wide_shares
from grrd.solve.motion.model import MOST_BANDS, Carry, Evidence, Motion, cells_of
from grrd.solve.noise import SampleModel
from grrd.solve.schedule import HaloPull, Step
from grrd.solve.tiles import LANES, WHOLE, Subset, TileMatrix, aligned_zeros, padded_width

# Below these shares, waking a thread costs more than it saves.
_BLOCKS_PER_THREAD = 50_000
_POINTS_PER_THREAD = 15_000
_GREEN = 1


class _Run(NamedTuple):
    """The strips of one band that one thread takes, with the picture that they see and sums of their own."""

    tiles: list[tuple[int, int]]
    """Their range in each part."""
    picture: Floats
    sums: Floats
    joins: Floats | None = None
    """The band's own sums, if another thread has those."""


class CpuEngine:
    """Implements `grrd.solve.engine.Engine`."""

    backend = "cpu"

    def __init__(self, matrix: TileMatrix, sensor: Sensor, scene: Size, threads: int | None = None) -> None:
        self._tiles, self._shape, self._size = matrix.tiles, matrix.shape, scene
        self._tile_count, blocks = len(self._tiles.gains), len(self._tiles.weights)
        self._tile_threads = ThreadPool(threads or min(default_threads(), 1 + blocks // _BLOCKS_PER_THREAD))
        self._row_threads = ThreadPool(
            threads or min(default_threads(), 1 + scene.area // _POINTS_PER_THREAD)
        )
        self._matrix, self._shares = matrix, _equal_shares(matrix, sensor, self._tile_threads.size)

        points = scene.height * padded_width(scene.width)
        self._samples = aligned_zeros((self._tile_count * LANES,), sensor.dtype)
        self._quads = aligned_zeros((8 * points,), np.float32)
        self._sums = aligned_zeros((self._tile_threads.size, 8 * points), np.float32)
        self._inside = (np.arange(padded_width(scene.width) + 1) < scene.width).astype(np.float32)
        self._rough, self._rough_before = new_planes(scene, 3), new_planes(scene, 3)
        self._rough_noise = new_planes(scene, 3)
        self._estimate, self._ahead = new_planes(scene, 3), new_planes(scene, 3)
        self._terms, self._solved = new_planes(scene, 6), new_planes(scene, 3)
        self._windows = [smoothing.new_window(scene) for _ in range(self._row_threads.size)]
        self._saturated = self._unsettled = 0

        # Only the bands that are used become memory.
        self._bands, self._band_sums = (aligned_zeros((MOST_BANDS, 8 * points), np.float32) for _ in range(2))
        self._layout = warping.Layout(scene.width, scene.height, 8 * padded_width(scene.width))
        self._cells = cells_of(scene)
        self._evidence: Evidence
        self._motion: Motion
        # Only several threads need it, so a self-test's small head would leave it to compile in a frame.
        warping.drain_into(0, 0, self._layout, self._quads, self._quads)
        self._runs: list[list[_Run]] = []
        self._is_smeared, self._spread = False, WHOLE

        shapes, pool = grid_shapes(sensor.size, matrix.shape.side), self._tile_threads
        self._place_gains, self._is_clipped = matrix.place_gains, np.zeros(self._tile_count, bool)
        self._flux, self._far_halo = Pyramid(shapes, pool), Pyramid(shapes[1:], pool)
        self._far_shares: list[float] | None = None
        """Those that `_far_halo` was made with, unless the flux has changed since."""
        self._halo_sums = aligned_zeros((pool.size, 2, *shapes[WIDE]), np.float32)
        self._halo_pulls = Pyramid(shapes[WIDE:], pool), Pyramid(shapes[WIDE:], pool)

    def load(self, counts: Counts, saturates_at: float, count: int) -> None:
        frame = counts.reshape(-1).view()
        frame.flags.writeable = False  # Numba would compile once for each kind of array.

        def load_share(first: int, stop: int) -> int:
            passes.gather_samples(first, stop, self._tiles, self._shape.sample_offsets, frame, self._samples)
            frame_in_tiles = self._tiles, self._samples, saturates_at
            return int(passes.count_saturated(first, stop, *frame_in_tiles, self._is_clipped))

        self._saturated = sum(self._tile_threads.split(self._matrix.span(Subset(0, count)).stop, load_share))

    def expose(self, exposure: Exposure) -> None:
        self._exposure = exposure

    def move(self, motion: Motion) -> None:
        if not self._runs or motion.bands is not self._motion.bands:
            self._runs = [self._runs_of(thread, motion) for thread in range(self._tile_threads.size)]
        self._is_smeared = self._is_smeared and motion.is_like(self._motion)
        self._motion = motion

    def backproject(self, model: SampleModel, subset: Subset) -> Floats:
        self.fused_pass(model, subset, from_black=True)
        self._rough, self._rough_before = self._rough_before, self._rough
        self._by_rows(
            pointwise.backprojection, self._sums, self._shape.quad_colours, self._rough, self._rough_noise
        )
        return self._rough[:, _GREEN, MARGIN : MARGIN + self._size.width].copy()

    def start_from_backprojection(self) -> None:
        self._estimate[...] = self._ahead[...] = self._rough
        self._make_quads()

    def start_from_last(self, shifts: Floats, doubt: Floats, carry: Carry) -> None:
        pictures = self._rough_before, self._estimate, self._rough, self._rough_noise, self._ahead
        arguments = self._size.width, shifts, doubt, in_float32(carry), *pictures
        self._row_threads.split(len(doubt), warping.carry_over, *arguments)
        self._estimate[...] = self._ahead
        self._make_quads()

    def spread(self, subset: Subset) -> None:
        self._smear()
        matrix, grid = (self._tiles, self._place_gains * subset.count), self._flux.grids[0]
        if subset not in (WHOLE, self._spread):
            grid[...] = 0
        self._spread = subset
        self._by_runs(subset, lambda _, tiles, run: passes.spread_flux(*tiles, *matrix, run.picture, grid))
        self._flux.reduce()
        self._far_shares = None

    def blurred_at(self, rows: Array, columns: Array) -> Floats:
        return self._flux.at_tiles(rows, columns)

    def predict(self, tiles: Array) -> Floats:
        self._smear()
        bands = self._quads[None] if self._motion.is_still else self._bands
        return passes.predict(self._tiles, tiles, self._motion.bands.of_strips, bands)  # type: ignore[no-any-return]

    def iterate(self, model: SampleModel, halo: Floats, step: Step) -> None:
        if self._far_shares != (shares := halo[1:].tolist()):
            self._flux.combine(halo[1:], self._far_halo)
            self._far_shares = shares
        pulls = wide_shares(halo, step.pull)
        self._smear()
        self.fused_pass(
            model, step.subset, halo[0], every_block=step.every_block, sums_halo=bool(pulls.any())
        )
        if step.pull and pulls.any():
            self._pull_by_halo(step.subset, pulls, in_float32(step.pull))
        if not self._motion.is_still:
            self._unsmear(weighs=step.steering is not None)
        self._step_by_sums(step)

    def evidence(self) -> Evidence:
        return self._evidence

    def outcome(self) -> Outcome:
        return Outcome(self._saturated, self._unsettled)

    def read(self, logs: Picture, curvature: Picture) -> None:
        self._by_rows(pointwise.to_pictures, self._estimate, self._terms, logs, curvature)

    def fused_pass(
        self,
        model: SampleModel,
        subset: Subset = WHOLE,
        near_share: float = 0.0,
        *,
        from_black: bool = False,
        every_block: bool = False,
        sums_halo: bool = False,
    ) -> None:
        stops = self._tiles.starts[1:] if every_block else self._tiles.strong_stops
        frame = self._tiles, stops, self._samples, *self._exposure[:2], in_float32(model)
        halo = self._flux.grids[0], np.float32(near_share), self._far_halo.grids[0]

        self._halo_sums[:, : 2 * sums_halo] = 0

        def pass_run(thread: int, tiles: tuple[int, int], run: _Run) -> None:
            sums = run.sums, self._halo_sums[thread, : 2 * sums_halo]
            passes.fused_pass(*tiles, *frame, run.picture, from_black, *halo, *sums)

        self._by_runs(subset, pass_run)

    def _step_by_sums(self, step: Step) -> None:
        ahead, terms, solved, pool = self._ahead, self._terms, self._solved, self._row_threads
        stride, prior = in_float32(step.stride), in_float32(step.prior)
        sweeps = np.array(step.sweeps, np.float32)
        self._by_rows(pointwise.data_terms, self._sums, self._shape.quad_colours, ahead, stride, terms)

        def share(thread: int) -> float:
            rows = *pool.share(self._size.height, thread), self._size.width, self._inside
            smoothing.smooth(*rows, ahead, terms, prior, sweeps, self._windows[thread], solved)
            return float(pointwise.advance(*rows, solved, terms, stride, self._estimate, ahead))

        self._unsettled = int(sum(pool.run(share)))
        self._ahead, self._solved = solved, ahead
        self._make_quads()

    def _pull_by_halo(self, subset: Subset, shares: Floats, pull: HaloPull) -> None:
        for part, pyramid in enumerate(self._halo_pulls):
            self._halo_sums[:, part].sum(axis=0, out=pyramid.grids[0])
            pyramid.reduce()
            pyramid.combine(shares, pyramid)
        grids = (pyramid.grids[0] for pyramid in self._halo_pulls)
        arguments = self._tiles, self._is_clipped, self._place_gains, *grids, self._flux.grids[0], pull
        # Most clipped tiles lie in the last rows, so the threads take turns.
        runs, parts = list(chain(*self._runs)), self._matrix.parts_of(subset)
        self._tile_threads.map(
            lambda _, run: [passes.halo_adjoint(*run.tiles[part], *arguments, run.sums) for part in parts],
            runs,
        )

    def _make_quads(self) -> None:
        self._by_rows(pointwise.to_quads, self._ahead, self._shape.quad_colours, self._quads)
        self._is_smeared = False

    def _smear(self) -> None:
        if not (self._is_smeared or self._motion.is_still):
            self._by_cells(warping.smear, _path(self._motion), self._quads, self._bands)
        self._is_smeared = True

    def _unsmear(self, *, weighs: bool) -> None:
        pool, rows = self._tile_threads, self._cells[0]
        for run in chain(*self._runs):
            if run.joins is not None:
                self._by_cells(warping.drain_into, run.sums, run.joins)
        shapes = (5 * weighs, *self._cells), (3 * weighs, len(self._motion.ends), *self._cells)
        evidence = Evidence(*(np.empty(shape, np.float32) for shape in shapes))
        arguments = self._layout, _path(self._motion), self._band_sums

        def share(thread: int) -> None:
            own = pool.share(rows, thread)
            warping.weigh_and_unsmear(*own, *arguments, self._sums[thread], self._bands, evidence)

        pool.run(share)
        if weighs:
            self._evidence = evidence

    def _runs_of(self, thread: int, motion: Motion) -> list[_Run]:
        (first, stop), own, runs = self._shares[thread : thread + 2], self._sums[thread], []
        edges = np.searchsorted(motion.bands.of_strips, np.arange(len(motion.ends) + 1))
        for band, (top, bottom) in enumerate(pairwise(edges)):
            if max(top, first) < min(bottom, stop):
                tiles = self._matrix.firsts[:, [max(top, first), min(bottom, stop)]].tolist()
                if motion.is_still:
                    runs.append(_Run(tiles, self._quads, own))
                elif top >= first:
                    runs.append(_Run(tiles, self._bands[band], self._band_sums[band]))
                else:
                    runs.append(_Run(tiles, self._bands[band], own, self._band_sums[band]))
        return runs

    def _by_runs(self, subset: Subset, work: Kernel) -> None:
        """`work(thread, tiles, run)`."""
        self._tile_threads.run(
            lambda thread: [
                work(thread, run.tiles[part], run)
                for run in self._runs[thread]
                for part in self._matrix.parts_of(subset)
            ]
        )

    def _by_rows(self, kernel: Kernel, *arguments: object) -> list[Any]:
        return self._row_threads.split(self._size.height, kernel, self._size.width, *arguments)

    def _by_cells(self, kernel: Kernel, *arguments: object) -> None:
        self._row_threads.split(self._cells[0], kernel, self._layout, *arguments)


def _equal_shares(matrix: TileMatrix, sensor: Sensor, count: int) -> list[int]:
    """The strips at which so many threads begin, and the end. They have about equally many blocks."""
    strips = matrix.firsts.shape[1] - 1
    tops = np.r_[: strips : matrix.shape.slice_strips(sensor.size.height), strips]
    blocks = matrix.tiles.starts[matrix.firsts[:, tops]].sum(axis=0, dtype=float)
    nearest = np.abs(blocks - np.linspace(blocks[0], blocks[-1], count + 1)[1:-1, None]).argmin(axis=1)
    return [0, *tops[nearest].tolist(), strips]


def _path(motion: Motion) -> warping.Path:
    return warping.Path(motion.flow, motion.ends, np.float32(motion.instant), np.float32(motion.stride))
