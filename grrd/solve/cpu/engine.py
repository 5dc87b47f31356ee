"""The CPU back end's arrays, and the kernels that each operation of the iteration runs on them."""

from typing import Any

import numpy as np

from grrd.arrays import Array, Counts, Floats, Picture
from grrd.model.sensor import Sensor
from grrd.model.size import Size
from grrd.solve.cpu import passes, pointwise, smoothing, tracking
from grrd.solve.cpu.halo import Pyramid
from grrd.solve.cpu.jit import Kernel
from grrd.solve.cpu.planes import new_planes
from grrd.solve.cpu.team import Team, default_threads
from grrd.solve.engine import Exposure, Outcome, in_float32
from grrd.solve.halo import WIDE, grid_shapes, wide_shares
from grrd.solve.motion import CELL, SHIFTS, Carry
from grrd.solve.noise import SampleModel
from grrd.solve.schedule import HaloPull, Step
from grrd.solve.tiles import LANES, TileMatrix, aligned_zeros, padded_width

# Below these shares, waking a thread costs more than it saves.
_BLOCKS_PER_THREAD = 50_000
_POINTS_PER_THREAD = 15_000
_RUN = 16_384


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
        self._quads = aligned_zeros((8 * points,), np.float32)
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

        shapes, team = grid_shapes(sensor.size, matrix.shape.side), self._tile_team
        self._place_gains, self._is_clipped = matrix.place_gains, np.zeros(self._tile_count, bool)
        self._flux, self._far_halo = Pyramid(shapes, team), Pyramid(shapes[1:], team)
        self._halo_sums = aligned_zeros((team.size, 2, *shapes[WIDE]), np.float32)
        self._halo_pulls = Pyramid(shapes[WIDE:], team), Pyramid(shapes[WIDE:], team)

    def load(self, counts: Counts, saturates_at: float) -> None:
        frame = counts.reshape(-1).view()
        frame.flags.writeable = False  # Numba would compile once for each kind of array.

        def load_share(first: int, stop: int) -> int:
            passes.gather_samples(first, stop, self._tiles, self._shape.sample_offsets, frame, self._samples)
            frame_in_tiles = self._tiles, self._samples, saturates_at
            return int(passes.count_saturated(first, stop, *frame_in_tiles, self._is_clipped))

        self._saturated = sum(self._tile_team.split(self._tile_count, load_share))

    def expose(self, exposure: Exposure) -> None:
        self._exposure = exposure

    def glimpse(self, model: SampleModel) -> None:
        self._rough, self._rough_before = self._rough_before, self._rough
        self.fused_pass(model, from_black=True)
        self._by_rows(pointwise.glimpse, self._sums, self._shape.quad_colours, self._rough, self._rough_noise)

    def start_from_glimpse(self) -> None:
        self._estimate[...] = self._ahead[...] = self._rough
        self._make_quads()

    def start_from_last(self, carry: Carry) -> None:
        carry, split = in_float32(carry), self._row_team.split
        costs, estimate, rough = self._costs, self._estimate, self._rough
        split(len(costs), tracking.match_cells, self._inside, rough, estimate, carry, costs)
        costs += carry.consensus * costs.mean(axis=(0, 1))
        pictures = self._rough_before, estimate, rough, self._rough_noise, self._ahead
        split(len(costs), tracking.carry_over, self._size.width, costs, carry, *pictures)
        estimate[...] = self._ahead
        self._make_quads()

    def spread(self) -> None:
        arguments = self._tiles, self._place_gains, self._quads, self._flux.grids[0]
        self._by_tiles(lambda _, first, stop: passes.spread_flux(first, stop, *arguments))
        self._flux.reduce()

    def blurred_at(self, rows: Array, columns: Array) -> Floats:
        return self._flux.at_tiles(rows, columns)

    def predict(self, tiles: Array) -> Floats:
        return passes.predict(self._tiles, tiles, self._quads)  # type: ignore[no-any-return]

    def iterate(self, model: SampleModel, halo: Floats, step: Step) -> None:
        colours, ahead, terms, links = self._shape.quad_colours, self._ahead, self._terms, self._links
        stride, prior = in_float32(step.stride), in_float32(step.prior)
        self._flux.combine(halo[1:], self._far_halo)
        pulls = wide_shares(halo, step.pull)
        self.fused_pass(model, halo[0], every_block=step.every_block, sums_halo=bool(pulls.any()))
        if step.pull and pulls.any():
            self._pull_by_halo(pulls, in_float32(step.pull))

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
        self._make_quads()

    def outcome(self) -> Outcome:
        return Outcome(self._saturated, self._unsettled)

    def read(self, logs: Picture, curvature: Picture) -> None:
        self._by_rows(pointwise.to_pictures, self._estimate, self._terms, logs, curvature)

    def fused_pass(
        self,
        model: SampleModel,
        near_share: float = 0.0,
        *,
        from_black: bool = False,
        every_block: bool = False,
        sums_halo: bool = False,
    ) -> None:
        stops = self._tiles.starts[1:] if every_block else self._tiles.strong_stops
        frame = self._tiles, stops, self._samples, *self._exposure[:2], in_float32(model)
        halo = self._flux.grids[0], np.float32(near_share), self._far_halo.grids[0]

        def pass_share(member: int, first: int, stop: int) -> None:
            sums = self._sums[member], self._halo_sums[member, : 2 * sums_halo]
            sums[1].fill(0)
            passes.fused_pass(first, stop, *frame, self._quads, from_black, *halo, *sums)

        self._by_tiles(pass_share)

    def _pull_by_halo(self, shares: Floats, pull: HaloPull) -> None:
        for part, pyramid in enumerate(self._halo_pulls):
            self._halo_sums[:, part].sum(axis=0, out=pyramid.grids[0])
            pyramid.reduce()
            pyramid.combine(shares, pyramid)
        grids = (pyramid.grids[0] for pyramid in self._halo_pulls)
        arguments = self._tiles, self._is_clipped, self._place_gains, *grids, self._flux.grids[0], pull
        # Most clipped tiles lie in the last rows, so the threads take turns at short runs.
        runs = [(first, min(first + _RUN, self._tile_count)) for first in range(0, self._tile_count, _RUN)]
        self._tile_team.map(
            lambda member, run: passes.halo_adjoint(*run, *arguments, self._sums[member]), runs
        )

    def _make_quads(self) -> None:
        self._by_rows(pointwise.to_quads, self._ahead, self._shape.quad_colours, self._quads)

    def _by_tiles(self, work: Kernel) -> None:
        """`work(member, first, stop)`, on shares of equally many blocks."""
        self._tile_team.run(lambda member: work(member, *self._shares[member : member + 2]))

    def _by_rows(self, kernel: Kernel, *arguments: object) -> list[Any]:
        return self._row_team.split(self._size.height, kernel, self._size.width, *arguments)
