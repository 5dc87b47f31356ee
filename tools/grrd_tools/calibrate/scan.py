"""`P` from one dot at a time, as the paper measures it."""

from pathlib import Path

import numpy as np
from scipy import sparse

from grrd.arrays import Array
from grrd.errors import InputError
from grrd_tools.calibrate.plans import Plan
from grrd_tools.calibrate.responses import LEAST_SIGMAS, Groundwork, Measured
from grrd_tools.calibrate.source import Exposed
from grrd_tools.calibrate.store import load_response

LEAST_VALID = 3
LEAST_CORRELATION = 0.95


def scan_response(response: Array, bracket: list[Exposed], groundwork: Groundwork) -> Array:
    """The mean of `b / T` over the valid values: those that are above the noise, and not saturated."""
    if len({frame.seconds for frame in bracket}) < LEAST_VALID:
        raise InputError(f"scan needs a bracket of at least {LEAST_VALID} exposures")
    sensor = groundwork.sensor
    seconds = np.array([frame.seconds for frame in bracket])[:, None]
    counts = np.array([frame.counts.ravel()[response["sample"]] for frame in bracket], float)
    signal = counts - sensor.black_level - seconds * groundwork.background[response["sample"]]
    valid = (counts < sensor.white) & (signal > LEAST_SIGMAS * np.sqrt(sensor.dark_variance))
    enough = valid.sum(axis=0) >= LEAST_VALID
    response, signal, valid = response[enough], signal[:, enough], valid[:, enough]

    def mean(values: Array) -> Array:
        return np.asarray((values * valid).sum(axis=0) / valid.sum(axis=0))

    time_part, signal_part = seconds - mean(seconds), signal - mean(signal)
    spread = np.sqrt(mean(time_part**2) * mean(signal_part**2))
    response["flux"] = mean(signal / seconds)
    return np.asarray(response[mean(time_part * signal_part) > LEAST_CORRELATION * spread])


def solve_scan(plan: Plan, responses: list[Path], groundwork: Groundwork) -> Measured:
    by_point = sorted(range(len(responses)), key=lambda index: plan.dots(index)[0])
    columns = [load_response(responses[index], stop=len(groundwork.background)) for index in by_point]
    entries, indptr = np.concatenate(columns), np.cumsum([0, *map(len, columns)], dtype=np.int32)
    parts = entries["flux"].copy(), entries["sample"].astype(np.int32), indptr
    del columns, entries
    matrix = sparse.csc_array(parts, shape=(len(groundwork.background), plan.scene.area)).tocsr()
    return Measured(matrix, float(matrix.data.min()) if matrix.nnz else 0.0)  # Fainter ones were left out.
