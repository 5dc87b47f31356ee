"""Calibrations from the matrices of other programs."""

import logging
from pathlib import Path

from grrd.errors import InputError, about
from grrd.model.calibration import Calibration, Origin, check_geometry
from grrd.model.calibration_file import with_content_id
from grrd.model.matrix import MatrixInMemory
from grrd.model.sensor import Sensor
from grrd.model.size import Size
from grrd_tools.calibrate.foreign.matrices import from_column_order, read_matrix
from grrd_tools.calibrate.order import order_doubts

log = logging.getLogger(__name__)


def import_matrix(
    path: Path,
    sensor: Sensor,
    scene: Size,
    order: str,
    variable: str | None = None,
    *,
    transposed: bool = False,
) -> Calibration:
    check_geometry(sensor, scene, shape := (sensor.size.area, scene.area))
    matrix = read_matrix(path, shape, variable, transposed=transposed)
    with about(path):
        checked = MatrixInMemory(from_column_order(matrix, sensor.size, scene) if order == "F" else matrix)
        if not checked.rows(0, sensor.size.area).data.any():
            raise InputError("the matrix is all zeros: no light reaches the sensor")
        for name in order_doubts(checked.rows(0, sensor.size.area), sensor.size, scene):
            other = "C" if order == "F" else "F"
            advice = f"try --order {other}, or swap the width and height of --{name}"
            log.warning(
                "%s: the %s's order looks wrong, as its neighbours share no light; %s", path, name, advice
            )
        origin = Origin("import", {"file": path.name, "order": order})
        return with_content_id(Calibration("", sensor, scene, checked, origin))
