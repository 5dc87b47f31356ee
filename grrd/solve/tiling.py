"""From a calibration's CSR to tiles, one band of sensor rows at a time."""

import mmap

import numpy as np

from grrd.arrays import Array, Floats, Sparse
from grrd.errors import InputError
from grrd.heap import give_back_free_memory
from grrd.model.calibration import Calibration
from grrd.solve.cpu.jit import at, kernel
from grrd.solve.cpu.simd import largest, load, splat, store, store_halves, total
from grrd.solve.cpu.thread_pool import ThreadPool, default_threads
from grrd.solve.tiles import (
    LANES,
    MOST_PARTS,
    PATCH_TILES,
    PREFETCH_BLOCKS,
    TileMatrix,
    Tiles,
    TileShape,
    aligned_zeros,
    padded_width,
    part_of,
    stray_cells,
)

STRONG_SHARE = 0.02
"""A block is strong if it reaches this share of its point's largest entry."""

# Near the top of a half float's range, which leaves nine decades below at full precision.
_LARGEST_TOTAL = 32768.0
# For each point. A scrambled bundle has 39, or 10 on a grid twice as fine, and a bonded one 4.
_REDUNDANT_SITES = 6
_SITES_IN_A_PART = 7
_LARGE_TILES = 120_000
"""A scrambled bundle for a scene of about 210 points a side."""


def build_tiles(
    calibration: Calibration, like: Calibration | None = None, threads: int | None = None
) -> TileMatrix:
    """`like` has much the same entries, and is quicker to read. It serves the first of two readings."""
    shape, pool = TileShape.of(calibration.sensor), ThreadPool(threads or default_threads())
    height, band_height = calibration.sensor.size.height, PATCH_TILES * shape.side
    tops = range(0, height, band_height)

    def band(top: int, of: Calibration = calibration) -> Sparse:
        return of.valid_rows(top, min(top + band_height, height))

    peaks = np.zeros((pool.size, calibration.scene.area), np.float32)

    def survey_band(thread: int, top: int) -> tuple[float, float, float]:
        csr = band(top, like or calibration)
        return _survey(csr.indptr, csr.indices, csr.data, peaks[thread])  # type: ignore[no-any-return]

    lit_sites, light, total_of_squares = np.sum(pool.map(survey_band, tops), axis=0)
    if not lit_sites:
        raise InputError("the calibration has no valid site that light reaches")
    typical_total = float(total_of_squares / light)
    thresholds = np.float32(STRONG_SHARE) * peaks.max(axis=0)
    density, parts = lit_sites / max(np.count_nonzero(thresholds), 1), 2
    while parts < MOST_PARTS and density >= 2 * parts * _SITES_IN_A_PART:
        parts *= 2

    def tile_band(_: int, top: int) -> list[Tiles]:
        pieces = _tile_band(calibration, shape, parts, top, band(top), thresholds, typical_total)
        give_back_free_memory()  # The pieces pin the holes between them, which would add up to 150 MB.
        return pieces

    bands = pool.map(tile_band, tops)
    pieces = [each.pop(0) for _ in range(parts) for each in bands]
    tiles, entry_error = _join(pieces), calibration.entry_error / typical_total
    lit_samples = int(np.count_nonzero(tiles.totals))
    kind = (
        bool(density >= _REDUNDANT_SITES),
        _is_shuffled(tiles, calibration.scene.width),
        len(tiles.gains) >= _LARGE_TILES,
    )
    return TileMatrix(
        tiles,
        shape,
        calibration.scene,
        parts,
        typical_total,
        lit_samples,
        entry_error,
        _place_gains(tiles),
        *kind,
    )


def _is_shuffled(tiles: Tiles, scene_width: int) -> bool:
    step = 1 + len(tiles.strips) // 4096
    places = np.divmod(tiles.points[tiles.starts[:-1:step]] // 4, padded_width(scene_width))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.corrcoef([tiles.strips[::step], *places])[0, 1:] if len(places[0]) > 64 else 1
    return bool(np.all(np.abs(correlations) < 0.3))


def _place_gains(tiles: Tiles) -> Floats:
    some = slice(None, None, 1 + len(tiles.gains) // 32768)
    places = (
        (tiles.gains[some] @ tiles.totals[some].view(np.float16).astype(np.float32)).reshape(4, 4).sum(axis=0)
    )
    return np.asarray(places / places.mean(), np.float32)


def _tile_band(
    calibration: Calibration,
    shape: TileShape,
    parts: int,
    top: int,
    band: Sparse,
    thresholds: Floats,
    typical_total: float,
) -> list[Tiles]:
    """Each part of one band's tiles, with `starts` from its own first block and without the closing one."""
    sensor, scene = calibration.sensor.size, calibration.scene
    width, height = sensor.width, band.shape[0] // sensor.width
    rows, columns = np.mgrid[0 : height : shape.side, 0 : width : shape.side].reshape(2, -1, 1)
    on_sensor = (rows + shape.rows < height) & (columns + shape.columns < width) & shape.used
    sites = np.where(on_sensor, (rows + shape.rows) * width + columns + shape.columns, -1)
    rows, columns = rows.ravel(), columns.ravel()
    points, weights, means, totals, largest_totals, strong, blocks = _make_blocks(
        sites, band.indptr, band.indices, band.data, thresholds
    )

    def in_order(order: Array) -> Tiles:
        old_starts, lengths = (np.cumsum(blocks) - blocks)[order], blocks[order]
        starts = np.cumsum(lengths) - lengths
        block_order = np.repeat(old_starts - starts, lengths) + np.arange(lengths.sum())
        numbers = _taken(points, block_order)
        numbers[:] = 4 * (numbers + numbers // scene.width * (padded_width(scene.width) - scene.width))
        return Tiles(
            starts.astype(np.uint32),
            (starts + strong[order]).astype(np.uint32),
            numbers,
            _taken(weights, block_order),
            _taken(means, block_order),
            totals[order],
            (largest_totals[order] / (_LARGEST_TOTAL * typical_total)).astype(np.float32),
            ((top + rows[order]) // shape.side).astype(np.uint32),
            (columns[order] // shape.side).astype(np.uint32),
            stray_cells(top + rows[order] + shape.side // 2, columns[order] + shape.side // 2, sensor),
            (((top + rows[order]) * width + columns[order]) * shape.samples_per_site).astype(np.uint32),
        )

    slices = rows // (shape.side * shape.slice_strips(sensor.height))
    every = np.lexsort((strong, blocks, columns // (PATCH_TILES * shape.side), slices))
    own = part_of(rows[every] // shape.side, columns[every] // shape.side, parts)
    return [in_order(every[(own == part) & (blocks[every] > 0)]) for part in range(parts)]


def _taken(values: Array, order: Array) -> Array:
    """In pages of their own, which go back to the system when they are let go. The heap's would not."""
    pages = mmap.mmap(-1, max(len(order) * values[:1].nbytes, 1), flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    taken = np.ndarray((len(order), *values.shape[1:]), values.dtype, pages)
    return values.take(order, axis=0, out=taken, mode="clip")


def _join(pieces: list[Tiles]) -> Tiles:
    """Empties `pieces` as it goes, so that the weights are never held twice."""
    tile_count, block_count = (
        sum(len(piece.starts) for piece in pieces),
        sum(len(piece.points) for piece in pieces),
    )
    by_block = {"points": block_count + PREFETCH_BLOCKS, "weights": block_count, "means": block_count}
    lengths = {"starts": tile_count + 1} | by_block
    joined = Tiles(
        *(
            aligned_zeros((lengths.get(name, tile_count), *array.shape[1:]), array.dtype.type)
            for name, array in pieces[0]._asdict().items()
        )
    )
    joined.starts[-1] = block_count
    while pieces:
        piece = pieces.pop()
        tile_count -= len(piece.starts)
        block_count -= len(piece.points)
        piece = piece._replace(
            starts=piece.starts + block_count, strong_stops=piece.strong_stops + block_count
        )
        for name, whole, values in zip(Tiles._fields, joined, piece, strict=True):
            first = block_count if name in by_block else tile_count
            whole[first : first + len(values)] = values
    return joined


@kernel
def _survey(indptr: Array, indices: Array, data: Floats, peaks: Floats) -> tuple[float, float, float]:
    """Raise each point's peak, and give the count, sum and sum of squares of the lit sites' totals."""
    count = first = second = 0.0
    for site in range(len(indptr) - 1):
        row_sum = 0.0
        for entry in range(at(indptr, site), at(indptr, site + 1)):
            point, value = np.uint64(at(indices, entry)), data[np.uint64(entry)]
            peaks[point] = max(peaks[point], value)
            row_sum += value
        count += row_sum > 0
        first += row_sum
        second += row_sum * row_sum
    return count, first, second


@kernel
def _make_blocks(
    sites: Array, indptr: Array, indices: Array, data: Floats, thresholds: Floats
) -> tuple[Array, ...]:
    """Each tile's blocks, strong ones first; then for each tile its totals, their largest, and its counts."""
    tile_count, most_blocks = len(sites), min(len(data), len(thresholds)) + 1
    # Room for the worst case; only the pages that are written become memory.
    points = np.empty(min(3 * len(data), tile_count * most_blocks) + tile_count + 1, np.uint32)
    weights, means = np.empty((len(points), LANES), np.uint16), np.empty(len(points), np.uint16)
    totals, largest_totals = np.zeros((tile_count, LANES), np.uint16), np.zeros(tile_count)
    strong, blocks = np.zeros(tile_count, np.int64), np.zeros(tile_count, np.int64)
    slot_of_point, point_of_slot = np.zeros(len(thresholds), np.uint32), np.empty(most_blocks, np.uint32)
    slots = np.empty((most_blocks, LANES), np.float32)

    start = 0
    for tile in range(tile_count):
        count = 0
        for lane in range(LANES):
            site = sites[tile, lane]
            if site < 0:
                continue
            for entry in range(at(indptr, site), at(indptr, site + 1)):
                point = np.uint64(at(indices, entry))
                slot = at(slot_of_point, point)
                if slot >= count or point_of_slot[np.uint64(slot)] != point:
                    slot, count = count, count + 1
                    slot_of_point[point], point_of_slot[np.uint64(slot)] = slot, point
                    store(slots, slot * LANES, splat(0.0))
                slots[np.uint64(slot), lane] += data[np.uint64(entry)]
        if count == 0:
            continue

        sums = splat(0.0)
        for slot in range(count):
            sums += load(slots, slot * LANES)
        peak = largest(sums)
        store_halves(totals, tile * LANES, sums / peak * _LARGEST_TOTAL)
        front, back = start, start + count
        for slot in range(count):
            entries = load(slots, slot * LANES)
            if largest(entries) >= thresholds[point_of_slot[slot]]:
                block, front = front, front + 1
            else:
                block = back = back - 1
            points[block] = point_of_slot[slot]
            means[block] = total(entries) / peak * (_LARGEST_TOTAL / LANES) + 0.5
            store_halves(weights, block * LANES, entries / peak * _LARGEST_TOTAL)
        points[start + count], means[start + count] = points[start], 0
        store_halves(weights, (start + count) * LANES, splat(0.0))
        largest_totals[tile], strong[tile], blocks[tile] = peak, (front - start + 1) & ~1, (count + 1) & ~1
        start += blocks[tile]
    return points, weights, means, totals, largest_totals, strong, blocks
