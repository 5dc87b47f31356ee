"""The CUDA back end's arrays, and the kernels that each operation of the iteration launches on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from grrd.arrays import Array, Counts, Picture
from grrd.model.sensor import Sensor
from grrd.model.size import Size
from grrd.solve.conditions import STRAY_GRID
from grrd.solve.cuda.device import Device
from grrd.solve.cuda.sources import OPTIONS, by_value, source_of
from grrd.solve.engine import Exposure, Outcome
from grrd.solve.motion import CELL, SHIFTS, Carry
from grrd.solve.noise import SampleModel
from grrd.solve.prior import SWEEPS
from grrd.solve.schedule import Step
from grrd.solve.tiles import LANES, TileMatrix, Tiles, padded_width

KERNELS = {
    "passes": ("gather_samples", "fused_pass"),
    "pointwise": ("glimpse", "begin", "advance", "to_radiance"),
    "smoothing": ("prepare", "smooth"),
    "tracking": ("match_cells", "add_consensus", "carry_over"),
}

_WARP = 32
_PASS_THREADS = 128
_POINT_THREADS = _WARP, 8
_PATCH = 32, 24
"""The block that `smooth` is compiled for."""


class CudaEngine:
    """Implements `grrd.solve.engine.Engine`. All its work is queued on one stream of its own."""

    backend = "cuda"

    def __init__(self, device: Device, matrix: TileMatrix, sensor: Sensor, scene: Size) -> None:
        cupy, pinned = device.cupy, device.cupyx.zeros_pinned
        self._size, self._tile_count = scene, len(matrix.tiles.gains)
        self._scene = by_value((scene.width, scene.height, padded_width(scene.width)), np.int32)
        self._mix = by_value(matrix.shape.quad_colours)
        self._graphs: dict[Callable[[], None], Any] = {}
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._kernels: dict[str, Any] = {}
        for file, names in KERNELS.items():
            module = cupy.RawModule(code=source_of(file), options=OPTIONS)
            self._kernels |= {name: module.get_function(name) for name in names}

        self._host_frame = pinned(sensor.frame_shape, sensor.dtype)
        self._host_picture = pinned((*scene.shape, 3), np.float32)
        strips = len(matrix.shape.strip_rows(sensor.size.height))
        exposure_shapes = (strips, 2, LANES), (math.prod(STRAY_GRID), 4), (1,)
        self._host_exposure = [pinned(shape, np.float32) for shape in exposure_shapes]
        self._host_outcome, self._no_outcome = (pinned((len(Outcome._fields),), np.uint32) for _ in range(2))

        def resident(array: Array) -> Any:
            # `cupy.asarray` would stage the matrix in pinned memory, and keep that in its pool.
            copy = cupy.empty(array.shape, array.dtype)
            copy.set(array, self._stream)
            self._stream.synchronize()
            return copy

        def planes(count: int) -> Any:
            return cupy.zeros((count, scene.height, padded_width(scene.width)), np.float32)

        with self._stream:
            self._tiles = Tiles(*map(resident, matrix.tiles))
            self._tile_ends = resident(matrix.tiles.starts[1:])
            self._lane_offsets = resident(matrix.shape.sample_offsets.astype(np.uint32))
            self._frame, self._picture = resident(self._host_frame), resident(self._host_picture)
            # It changes with every frame, so it lives in memory: a graph would freeze an argument.
            self._exposure = [resident(part) for part in self._host_exposure]
            self._outcome = resident(self._host_outcome)
            self._samples = cupy.zeros((self._tile_count * LANES,), np.uint16)
            self._quads, self._sums, self._terms, self._links = map(planes, (4, 8, 6, 12))
            self._rough, self._rough_before, self._rough_noise = planes(3), planes(3), planes(3)
            self._estimate, self._ahead, self._solved = planes(3), planes(3), planes(3)
            self._costs = cupy.zeros((*self._grid(CELL, CELL)[::-1], SHIFTS, SHIFTS), np.float32)

    def load(self, counts: Counts, exposure: Exposure, saturates_at: float) -> None:
        # The pinned buffers are free: `perform` has waited for the frame before.
        staged, resident = (self._host_frame, *self._host_exposure), (self._frame, *self._exposure)
        for values, host, device in zip((counts, *exposure), staged, resident, strict=True):
            host[...] = values
            device.set(host, self._stream)
        self._outcome.set(self._no_outcome, self._stream)
        frame = self._frame, np.uint32(counts.size - 1), np.int32(counts.itemsize), np.float32(saturates_at)
        layout = self._tiles.first_samples, self._lane_offsets, self._tiles.totals
        self._by_tiles("gather_samples", LANES, *layout, *frame, self._samples, self._outcome)

    def perform(self, routine: Callable[[], None], picture: Picture) -> Outcome:
        if routine not in self._graphs:
            self._stream.begin_capture()
            routine()
            self._by_points("to_radiance", self._estimate, self._exposure[2], self._picture)
            self._graphs[routine] = self._stream.end_capture()
        self._graphs[routine].launch(self._stream)
        self._picture.get(self._stream, out=self._host_picture, blocking=False)
        self._outcome.get(self._stream, out=self._host_outcome, blocking=False)
        self._stream.synchronize()
        picture[...] = self._host_picture
        return Outcome(*self._host_outcome.tolist())

    def glimpse(self, model: SampleModel) -> None:
        self._fused_pass(model, from_black=True)
        self._by_points("glimpse", self._sums, self._mix, self._rough, self._rough_before, self._rough_noise)

    def start_from_glimpse(self) -> None:
        self._begin(self._rough)

    def start_from_last(self, carry: Carry) -> None:
        cells, numbers, estimate, rough = self._grid(CELL, CELL), by_value(carry), self._estimate, self._rough
        self._launch(
            "match_cells", cells, (SHIFTS, SHIFTS), self._scene, rough, estimate, numbers, self._costs
        )
        self._launch(
            "add_consensus", (1, 1), (SHIFTS**2, 1), np.int32(cells[0] * cells[1]), numbers, self._costs
        )
        pictures = self._rough_before, estimate, rough, self._rough_noise, self._solved
        self._launch("carry_over", cells, (CELL, CELL), self._scene, self._costs, numbers, *pictures)
        self._begin(self._solved)

    def iterate(self, model: SampleModel, step: Step) -> None:
        stride, ahead, terms, links = by_value(step.stride), self._ahead, self._terms, self._links
        self._fused_pass(model, every_block=step.every_block)
        prior = by_value(step.prior)
        self._by_points("prepare", self._sums, self._mix, ahead, stride, prior, terms, links, self._outcome)
        patches, sweeps = self._grid(*(side - 2 * SWEEPS for side in _PATCH)), by_value(step.sweeps)
        self._launch("smooth", patches, _PATCH, self._scene, terms, links, ahead, sweeps, self._solved)
        state = self._estimate, ahead, self._quads
        self._by_points("advance", self._solved, terms, stride, self._mix, *state, self._outcome)

    def _begin(self, source: Any) -> None:
        self._by_points("begin", source, self._mix, self._estimate, self._ahead, self._quads)

    def _fused_pass(self, model: SampleModel, from_black: bool = False, every_block: bool = False) -> None:
        starts, strong_stops, *blocks_and_tiles, _ = self._tiles
        matrix = starts, self._tile_ends if every_block else strong_stops, *blocks_and_tiles
        frame = self._samples, *self._exposure[:2], by_value(model)
        self._by_tiles("fused_pass", _WARP, *matrix, *frame, self._quads, np.int32(from_black), self._sums)

    def _by_tiles(self, name: str, threads_per_tile: int, *arguments: object) -> None:
        blocks = -(-self._tile_count * threads_per_tile // _PASS_THREADS)
        self._launch(name, (blocks, 1), (_PASS_THREADS, 1), np.int32(self._tile_count), *arguments)

    def _by_points(self, name: str, *arguments: object) -> None:
        self._launch(name, self._grid(*_POINT_THREADS), _POINT_THREADS, self._scene, *arguments)

    def _grid(self, width: int, height: int) -> tuple[int, int]:
        return -(-self._size.width // width), -(-self._size.height // height)

    def _launch(self, name: str, grid: tuple[int, int], block: tuple[int, int], *arguments: object) -> None:
        with self._stream:
            self._kernels[name](grid, block, arguments)
