"""From a calibration's CSR to tiles, one band of sensor rows at a time."""

import numpy as np

from grrd.arrays import Array, Floats, Sparse
from grrd.errors import InputError
from grrd.model.calibration import Calibration
from grrd.model.sensor import Cfa
from grrd.solve.cpu.jit import at, kernel
from grrd.solve.cpu.simd import largest, load, splat, store, store_halves
from grrd.solve.cpu.team import Team, default_threads
from grrd.solve.tiles import (
    LANES,
    PREFETCH_BLOCKS,
    TileMatrix,
    Tiles,
    TileShape,
    aligned_zeros,
    padded_width,
    stray_cells,
)

STRONG_SHARE = 0.02
"""A block is strong if it reaches this share of its point's largest entry."""

# Within a patch this many tiles a side, tiles are sorted by length: the loops' ends become
# predictable, while the patch's points still fit the cache.
_PATCH_TILES = 16
# Near the top of a half float's range, which leaves nine decades below at full precision.
_LARGEST_TOTAL = 32768.0
# For each unknown. A scrambled bundle has 13, and a bonded one 4 at most.
_REDUNDANT_SAMPLES = 5


def build_tiles(
    calibration: Calibration, strong_share: float = STRONG_SHARE, threads: int | None = None
) -> TileMatrix:
    shape, team = TileShape.of(calibration.sensor), Team(threads or default_threads())
    height, band_height = calibration.sensor.size.height, _PATCH_TILES * shape.side
    tops = range(0, height, band_height)

    def band(top: int) -> Sparse:
        return calibration.valid_rows(top, min(top + band_height, height))

    peaks = np.zeros((team.size, calibration.scene.area), np.float32)

    def survey_band(member: int, top: int) -> tuple[float, float, float]:
        csr = band(top)
        return survey(csr.indptr, csr.indices, csr.data, peaks[member])  # type: ignore[no-any-return]

    lit_sites, total, total_of_squares = np.sum(team.map(survey_band, tops), axis=0)
    if not lit_sites:
        raise InputError("the calibration has no valid site that light reaches")
    typical_total = float(total_of_squares / total)
    thresholds = np.float32(strong_share) * peaks.max(axis=0)
    parts = team.map(
        lambda _, top: _tile_band(calibration, shape, top, band(top), thresholds, typical_total), tops
    )
    lit_samples = int(lit_sites) * shape.samples_per_site
    unknowns = np.count_nonzero(thresholds) * (1 if calibration.sensor.cfa is Cfa.MONO else 3)
    is_redundant = bool(lit_samples >= _REDUNDANT_SAMPLES * unknowns)
    entry_error = calibration.entry_error / typical_total
    return TileMatrix(_join(parts), shape, typical_total, lit_samples, entry_error, is_redundant)


def _tile_band(
    calibration: Calibration,
    shape: TileShape,
    top: int,
    band: Sparse,
    thresholds: Floats,
    typical_total: float,
) -> Tiles:
    """One band's tiles, with `starts` counted from its own first block and without the closing one."""
    sensor, scene = calibration.sensor.size, calibration.scene
    width, height = sensor.width, band.shape[0] // sensor.width
    rows, columns = np.mgrid[0 : height : shape.side, 0 : width : shape.side].reshape(2, -1, 1)
    on_sensor = (rows + shape.rows < height) & (columns + shape.columns < width) & shape.used
    sites = np.where(on_sensor, (rows + shape.rows) * width + columns + shape.columns, -1)
    rows, columns = rows.ravel(), columns.ravel()
    points, weights, totals, largest_totals, strong, blocks = _make_blocks(
        sites, band.indptr, band.indices, band.data, thresholds
    )

    order = np.lexsort((strong, blocks, columns // (_PATCH_TILES * shape.side)))
    order = order[blocks[order] > 0]
    old_starts, lengths = (np.cumsum(blocks) - blocks)[order], blocks[order]
    starts = np.cumsum(lengths) - lengths
    block_order = np.repeat(old_starts - starts, lengths) + np.arange(lengths.sum())
    points = points[block_order]
    return Tiles(
        starts.astype(np.uint32),
        (starts + strong[order]).astype(np.uint32),
        4 * (points + points // scene.width * (padded_width(scene.width) - scene.width)),
        weights.take(block_order, axis=0),
        totals[order],
        (largest_totals[order] / (_LARGEST_TOTAL * typical_total)).astype(np.float32),
        ((top + rows[order]) // shape.side).astype(np.uint32),
        stray_cells(top + rows[order] + shape.side // 2, columns[order] + shape.side // 2, sensor),
        (((top + rows[order]) * width + columns[order]) * shape.samples_per_site).astype(np.uint32),
    )


def _join(parts: list[Tiles]) -> Tiles:
    """Empties `parts` as it goes, so that the weights are never held twice."""
    tile_count, block_count = sum(len(part.starts) for part in parts), sum(len(part.points) for part in parts)
    lengths = {"starts": tile_count + 1, "points": block_count + PREFETCH_BLOCKS, "weights": block_count}
    joined = Tiles(
        *(
            aligned_zeros((lengths.get(name, tile_count), *array.shape[1:]), array.dtype.type)
            for name, array in parts[0]._asdict().items()
        )
    )
    joined.starts[-1] = block_count
    while parts:
        part = parts.pop()
        tile_count -= len(part.starts)
        block_count -= len(part.points)
        part = part._replace(starts=part.starts + block_count, strong_stops=part.strong_stops + block_count)
        for name, whole, piece in zip(Tiles._fields, joined, part, strict=True):
            first = block_count if name in ("points", "weights") else tile_count
            whole[first : first + len(piece)] = piece
    return joined


@kernel
def survey(indptr: Array, indices: Array, data: Floats, peaks: Floats) -> tuple[float, float, float]:
    """Raise each point's peak, and give the count, sum and sum of squares of the lit sites' totals."""
    count = first = second = 0.0
    for site in range(len(indptr) - 1):
        total = 0.0
        for entry in range(at(indptr, site), at(indptr, site + 1)):
            point, value = np.uint64(at(indices, entry)), data[np.uint64(entry)]
            peaks[point] = max(peaks[point], value)
            total += value
        count += total > 0
        first += total
        second += total * total
    return count, first, second


@kernel
def _make_blocks(
    sites: Array, indptr: Array, indices: Array, data: Floats, thresholds: Floats
) -> tuple[Array, ...]:
    """Each tile's blocks, strong ones first; then for each tile its totals, their largest, and its counts."""
    tile_count, most_blocks = len(sites), min(len(data), len(thresholds)) + 1
    # Room for the worst case; only the pages that are written become memory.
    points = np.empty(min(3 * len(data), tile_count * most_blocks) + tile_count + 1, np.uint32)
    weights = np.empty((len(points), LANES), np.uint16)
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
            store_halves(weights, block * LANES, entries / peak * _LARGEST_TOTAL)
        points[start + count] = points[start]
        store_halves(weights, (start + count) * LANES, splat(0.0))
        largest_totals[tile], strong[tile], blocks[tile] = peak, (front - start + 1) & ~1, (count + 1) & ~1
        start += blocks[tile]
    return points, weights, totals, largest_totals, strong, blocks
