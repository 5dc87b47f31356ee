"""The choices that settings, messages and solvers share."""

from enum import Enum


class Preset(str, Enum):
    LIVE = "live"
    BEST = "best"
    PAPER = "paper"


class Backend(str, Enum):
    AUTO = "auto"
    CPU = "cpu"
    CUDA = "cuda"


LEAST_SMOOTHING, MOST_SMOOTHING = 0.01, 100.0
