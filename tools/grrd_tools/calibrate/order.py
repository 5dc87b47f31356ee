"""Whether an imported matrix is numbered as its flags say.

Neighbours on the sensor share a fibre's spot, and neighbours in the scene share its blur. In the right
order, number `i + width` is such a neighbour of `i`. If `i + height` is instead, the order is the other one.
A square grid looks the same either way.
"""

import numpy as np

from grrd.arrays import Sparse
from grrd.model.size import Size

_MOST_SAMPLES = 20_000


def order_doubts(matrix: Sparse, sensor: Size, scene: Size) -> list[str]:
    """`matrix` is CSR, in what is taken for order C."""
    busiest = int(np.searchsorted(matrix.indptr, matrix.nnz // 2))
    band = matrix[max(busiest - 2_000_000, 0) : busiest + 2_000_000]
    doubts = {"sensor": _fits_other_order(band, sensor), "scene": _fits_other_order(band.T.tocsr(), scene)}
    return [name for name, doubtful in doubts.items() if doubtful]


def _fits_other_order(rows: Sparse, size: Size) -> bool:
    lit = np.flatnonzero(np.diff(rows.indptr)[: max(rows.shape[0] - max(size.shape), 0)])
    lit = lit[:: len(lit) // _MOST_SAMPLES + 1]
    if not len(lit):
        return False
    chosen = rows[lit].astype(float)
    own, as_given, other = (chosen.multiply(rows[lit + step]).sum() for step in (0, size.width, size.height))
    return bool(other > 0.01 * own and other > 3 * as_given)
