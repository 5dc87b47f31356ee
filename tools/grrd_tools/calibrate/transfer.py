"""Electrons a count, from how far the frames of a bracket scatter about their ratio."""

import itertools
import logging
import math

import numpy as np

from grrd.arrays import Array
from grrd.model.sensor import Sensor
from grrd_tools.calibrate.source import Exposed

_LEAST_PAIRS = 100
_MOST_PAIRS = 100_000
_MAD_TO_SIGMA = 1.4826
_NONLINEARITY = 0.05

log = logging.getLogger(__name__)


class PhotonTransfer:
    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self._pairs: list[Array] = []
        self._ratio_errors: list[float] = []

    def add(self, bracket: list[Exposed]) -> None:
        black, span = self._sensor.black_level, self._sensor.full_scale - self._sensor.black_level
        for short, long in itertools.pairwise(bracket):
            # Chosen by the longer frame, whose relative noise is the smaller.
            chosen = np.flatnonzero((long.counts > black + 0.3 * span) & (long.counts < black + 0.9 * span))
            dim, bright = (
                frame.counts.ravel()[chosen[:_MOST_PAIRS]] - float(black) for frame in (short, long)
            )
            nominal = short.seconds / long.seconds
            if len(chosen) >= 5 and np.median(dim) > 4:
                ratio = dim.sum() / bright.sum()
                self._ratio_errors.append(ratio / nominal - 1)
                self._pairs.append(np.array([dim - ratio * bright, ratio * bright, np.full(len(dim), ratio)]))

    def electrons_per_count(self) -> float:
        if sum(pairs.shape[1] for pairs in self._pairs) < _LEAST_PAIRS:
            default = self._sensor.electrons_per_count
            log.warning(
                "The bracket's exposures overlap too little to measure the shot noise; taking %g", default
            )
            return default
        if abs(error := float(np.median(self._ratio_errors))) > _NONLINEARITY:
            log.warning(
                "Counts are %+.0f%% off from the exposures' ratios: check for flicker and gamma", 100 * error
            )
        scatter, signal, ratio = np.concatenate(self._pairs, axis=1)
        inliers = np.abs(scatter) < 6 * _MAD_TO_SIGMA * np.median(np.abs(scatter)) + 1
        dark_variance = self._sensor.dark_variance * (1 + ratio**2)
        per_count = (scatter**2 - dark_variance)[inliers].sum() / (signal * (1 + ratio))[inliers].sum()
        return float(f"{1 / per_count:.3g}") if per_count > 1e-4 else math.inf
