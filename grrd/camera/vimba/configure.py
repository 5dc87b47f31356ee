"""Puts an Alvium into the state that the model describes. The stream must be stopped.

The order matters: format, geometry and shutter mode bound the throughput, and that sets the exposure's grid.
"""

import logging

import numpy as np

from grrd.camera.vimba.features import Features, Value
from grrd.camera.vimba.setup import FREE, SOFTWARE, Refused, Setup, Unavailable
from grrd.model.sensor import Cfa, Sensor
from grrd.model.shutter import Shutter
from grrd.model.size import Size

USB3_BYTES_PER_SECOND = 200e6
"""A `DeviceLinkSpeed` below this is USB 2."""

_LIMIT = "DeviceLinkThroughputLimit"
_LINEAR: dict[str, Value] = {
    **dict.fromkeys(("ExposureAuto", "GainAuto", "BalanceWhiteAuto", "ConvolutionMode"), "Off"),
    **dict.fromkeys(("ContrastEnable", "ColorTransformationEnable", "LensShadingCorrectionEnable"), False),
    **dict.fromkeys(("ReverseX", "ReverseY", "AcquisitionFrameRateEnable"), False),
    **dict.fromkeys(("BinningHorizontal", "BinningVertical"), 1),
    **dict.fromkeys(("OffsetX", "OffsetY", "Sharpness"), 0),
    "Gamma": 1.0,
    "ExposureMode": "Timed",
    "AcquisitionMode": "Continuous",
}
# A fibre's spot looks like a defect, so the corrections go too.
_LINEAR_BY_SELECTOR: tuple[tuple[str, str, Value], ...] = (
    ("LUTSelector", "LUTEnable", False),
    ("GainSelector", "Gain", 0.0),
    ("BalanceRatioSelector", "BalanceRatio", 1.0),
    ("CorrectionSelector", "CorrectionMode", "Off"),
)

log = logging.getLogger(__name__)


def configure(features: Features, setup: Setup) -> Shutter:
    """Give the shutter that the camera really took."""
    _check_fit(features, setup)
    for _ in features.each("TriggerSelector"):
        features.set_if_present("TriggerMode", "Off")
    # Some corrections can be reached only in the factory's RGB format, and others only in a raw one.
    _make_linear(features)
    features.set("PixelFormat", pixel_format(setup.sensor))
    _make_linear(features)
    features.set("Width", setup.sensor.size.width)
    features.set("Height", setup.sensor.size.height)
    if setup.black_level or "BlackLevel" in features:
        features.set("BlackLevel", setup.black_level)

    shutter = set_shutter(features, setup)
    if setup.trigger != FREE:
        features.set("TriggerSelector", "FrameStart")
        features.set("TriggerSource", setup.trigger.capitalize())
        if setup.trigger != SOFTWARE:
            features.set_if_present("TriggerActivation", "RisingEdge")
        features.set("TriggerMode", "On")
    return shutter


def set_shutter(features: Features, setup: Setup) -> Shutter:
    line_time = _set_ramp(features, setup)
    return Shutter(set_exposure(features, setup.shutter.t0), line_time)


def line_time_range(features: Features, sensor: Sensor) -> tuple[float, float]:
    lowest, highest = features[_LIMIT].get_range()
    return _row_bytes(sensor) / highest, _row_bytes(sensor) / lowest


def set_exposure(features: Features, seconds: float) -> float:
    """The camera rounds it up to its grid."""
    lowest, highest = features["ExposureTime"].get_range()
    if 1e6 * seconds > highest:
        raise Refused(f"it exposes for at most {highest / 1e6:g}s, not {seconds:g}s")
    features["ExposureTime"].set(max(1e6 * seconds, lowest))
    return float(features.get("ExposureTime")) / 1e6


def pixel_format(sensor: Sensor) -> str:
    if sensor.cfa is Cfa.RGB:
        raise Refused("the calibration is for rgb samples, which no raw format gives")
    return (
        f"Mono{sensor.bits}"
        if sensor.cfa is Cfa.MONO
        else f"Bayer{sensor.cfa.value[:2].upper()}{sensor.bits}"
    )


def serial_of(features: Features) -> str:
    """vmbpy's own `get_serial` can give "N/A"."""
    return str(features.get("DeviceSerialNumber"))


def link_problem(features: Features) -> str | None:
    speed = features.get("DeviceLinkSpeed") if "DeviceLinkSpeed" in features else None
    if speed is None or speed >= USB3_BYTES_PER_SECOND:
        return None
    return f"the camera's link carries only {speed / 1e6:.0f} MB/s; use a USB 3 cable and port, with no hub"


def _check_fit(features: Features, setup: Setup) -> None:
    if setup.serial not in (None, serial_of(features)):
        raise Refused(
            f"the calibration is for serial {setup.serial}; to use it anyway, set allow_other_serial"
        )
    if setup.shutter.line_time and _ramp_mode(features) is None:
        raise Refused("it has no global reset release shutter")
    for name in ("BinningHorizontal", "BinningVertical", "OffsetX", "OffsetY"):
        features.set_if_present(name, _LINEAR[name])
    size = Size(*(features[name].get_range()[1] for name in ("Width", "Height")))
    if size != setup.sensor.size:
        raise Refused(f"its sensor is {size}, and the calibration's is {setup.sensor.size}")


def _make_linear(features: Features) -> None:
    for name, value in _LINEAR.items():
        features.set_if_present(name, value)
    for selector, name, value in _LINEAR_BY_SELECTOR:
        for _ in features.each(selector):
            features.set_if_present(name, value)


def _ramp_mode(features: Features) -> str | None:
    return next((mode for mode in features.choices("SensorShutterMode") if "GlobalReset" in mode), None)


def _set_ramp(features: Features, setup: Setup) -> float:
    """Rows are read as fast as the link may carry them, so the throughput limit sets the line time."""
    asked = setup.shutter.line_time
    features.set("SensorShutterMode", (asked and _ramp_mode(features)) or "RollingShutter")
    features.set_if_present(f"{_LIMIT}Mode", "On")
    lowest, highest = features[_LIMIT].get_range()
    if lowest > highest:
        raise Unavailable(
            link_problem(features) or f"the camera's {_LIMIT} has an empty range; check its cable"
        )
    if not asked:
        return 0.0

    row_bytes = _row_bytes(setup.sensor)
    allowed = range(lowest, highest + 1, features[_LIMIT].get_increment())
    features[_LIMIT].set(
        allowed[min(max(round((row_bytes / asked - lowest) / allowed.step), 0), len(allowed) - 1)]
    )
    line_time = row_bytes / features.get(_LIMIT)
    # No feature reports the line time. The exposure's increment seems to be it, so it is taken if it is near.
    increment = (features["ExposureTime"].get_increment() or 0) / 1e6
    if abs(increment / line_time - 1) < 0.05:
        line_time = increment
    if abs(line_time / asked - 1) > 0.05:
        cause = link_problem(features) or "that is the nearest that it allows"
        log.warning(
            "The camera took a line time of %.1fus, not %.1fus: %s", 1e6 * line_time, 1e6 * asked, cause
        )
    return setup.measured_line_time or float(line_time)


def _row_bytes(sensor: Sensor) -> int:
    return sensor.size.width * np.dtype(sensor.dtype).itemsize
