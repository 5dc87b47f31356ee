"""The `grrd` command. Each subcommand imports what it needs, which keeps help and errors quick."""

import faulthandler
import signal
import time
from pathlib import Path
from typing import Annotated

import typer

from grrd.cli.common import (
    FAULTS_HELP,
    T0,
    LineTime,
    exit_at_once,
    log,
    new_app,
    report_failure,
    run_app,
    time_option,
)
from grrd.errors import GrrdError, InputError
from grrd.model.choices import LEAST_SMOOTHING, MOST_SMOOTHING, Backend, Preset
from grrd.printable import printable

app = new_app("A live HDR camera from an ordinary sensor behind a scrambled fibre bundle.")

_SERVICE_SETTINGS = Path("/etc/grrd/grrd.toml")
_SMOOTHING = "Above 1 for less noise, below 1 for more detail."


@app.command()
def run(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="TOML settings. Flags win over them.")
    ] = None,
    calibration: Annotated[str | None, typer.Option(metavar="CAL", help="The head's calibration.")] = None,
    camera: Annotated[
        str | None, typer.Option(metavar="sim|replay:DIR|vimba[:ID]", help="[default: sim]")
    ] = None,
    scene: Annotated[str | None, typer.Option(metavar="IMAGE", help="What the sim camera pans over.")] = None,
    faults: Annotated[str | None, typer.Option(metavar="'NAME=VALUE...'", help=FAULTS_HELP)] = None,
    t0: T0 = None,
    line_time: LineTime = None,
    auto_exposure: Annotated[
        bool | None, typer.Option(help="[default: on, unless the shutter is set by hand]")
    ] = None,
    saturation: Annotated[
        float | None, typer.Option(metavar="SHARE", help="What automatic exposure aims for. [default: 0.07]")
    ] = None,
    max_frame_time: Annotated[
        float | None, time_option("The longest automatic exposure. [default: the first frame's]")
    ] = None,
    track_drift: Annotated[
        bool | None, typer.Option(help="Correct for the bundle's drift. [default: on]")
    ] = None,
    trigger: Annotated[
        str | None, typer.Option(metavar="software|free|lineN", help="For vimba. [default: software]")
    ] = None,
    measured_line_time: Annotated[
        float | None, time_option("Solve with this line time, not the one that the camera implies.")
    ] = None,
    allow_other_serial: Annotated[
        bool | None, typer.Option(help="Accept another camera than the calibration's.")
    ] = None,
    preset: Annotated[Preset | None, typer.Option(help="[default: live]")] = None,
    backend: Annotated[Backend | None, typer.Option(help="[default: auto]")] = None,
    smoothing: Annotated[float | None, typer.Option(help=f"{_SMOOTHING} [default: 1]")] = None,
    publish: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="[default: tcp://127.0.0.1:5570]")
    ] = None,
    control: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="[default: tcp://127.0.0.1:5571]")
    ] = None,
    publish_unencrypted: Annotated[
        bool | None, typer.Option(help="Allow publishing to other machines.")
    ] = None,
    dtype: Annotated[str | None, typer.Option(metavar="float16|float32", help="[default: float16]")] = None,
    fps: Annotated[
        float | None,
        typer.Option(metavar="N", help="0 waits for the solver, and drops none. [default: the shutter's]"),
    ] = None,
    frames: Annotated[int | None, typer.Option(metavar="N", help="Stop after publishing this many.")] = None,
) -> None:
    """Capture, solve and publish HDR frames. With no options, run a simulated head."""
    flags = dict(locals())
    del flags["config"]
    stop_signals = signal.SIGTERM, signal.SIGINT
    for number in stop_signals:
        signal.signal(number, lambda *_: exit_at_once(0))  # There is nothing to wind down yet.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    faulthandler.enable()  # When the watchdog aborts the process, this logs where each thread stood.

    from grrd.daemon.settings import load_settings

    settings = load_settings(config, flags)

    from grrd.daemon.logs import set_up_logs
    from grrd.daemon.service import Daemon

    daemon, status = Daemon(settings, lambda: load_settings(config, flags)), 0
    set_up_logs(daemon.status)
    signal.signal(signal.SIGHUP, lambda *_: daemon.reload())
    for number in stop_signals:
        signal.signal(number, lambda *_: daemon.stop())
    try:
        daemon.run()
    except (GrrdError, MemoryError, OSError) as error:
        status = report_failure(error)
    if daemon.is_busy:
        exit_at_once(status)
    for number in stop_signals:
        signal.signal(number, signal.SIG_IGN)
    raise typer.Exit(status)


@app.command()
def reconstruct(
    raws: Annotated[list[Path], typer.Argument(metavar="RAW...", help="Image files or .npy arrays.")],
    calibration: Annotated[Path, typer.Option(metavar="CAL", help="The head's calibration.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="OUT.exr|DIR", help="Where the pictures go.")
    ],
    t0: T0 = None,
    line_time: LineTime = None,
    preset: Preset = Preset.BEST,
    backend: Backend = Backend.AUTO,
    smoothing: Annotated[float, typer.Option(help=_SMOOTHING)] = 1.0,
    align: Annotated[bool, typer.Option("--align", help="Find and correct each frame's drift.")] = False,
    png: Annotated[bool, typer.Option("--png", help="Also write STEM.tonemapped.png.")] = False,
    unshuffled: Annotated[
        bool,
        typer.Option("--unshuffled", help="Also write the raw frame in scene order, as STEM.unshuffled.png."),
    ] = False,
) -> None:
    """Solve saved raw frames, each on its own. Shutter times come from the flags, or from STEM.json."""
    if not LEAST_SMOOTHING <= smoothing <= MOST_SMOOTHING:
        raise InputError(f"smoothing must be {LEAST_SMOOTHING:g} to {MOST_SMOOTHING:g}, not {smoothing:g}")

    from grrd.adapt.imager import Method
    from grrd.model.calibration_file import load_calibration
    from grrd.offline import Reconstructor, destinations

    method = Method(preset, backend, smoothing)
    job = Reconstructor(load_calibration(calibration), method, t0, line_time, align, png, unshuffled)
    status = 0
    for raw, exr in zip(raws, destinations(raws, output), strict=True):
        started = time.perf_counter()
        try:
            saturated = job.reconstruct(raw, exr)
        except InputError as error:
            status = report_failure(error)  # One bad frame does not hold up the others.
        else:
            log.info(
                "Wrote %s (%.1f%% saturated, %.1f s)", exr, 100 * saturated, time.perf_counter() - started
            )
    raise typer.Exit(status)


@app.command()
def doctor(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help=f"[default: {_SERVICE_SETTINGS}, if it exists]")
    ] = None,
    calibration: Annotated[str | None, typer.Option(metavar="CAL", help="The head's calibration.")] = None,
    camera: Annotated[str | None, typer.Option(metavar="vimba[:ID]", help="Also check that it fits.")] = None,
) -> None:
    """Check this board for the daemon, and say how to mend what is wrong. Exits with 1 for any fault."""
    from grrd.daemon.settings import load_settings
    from grrd.doctor.board import adopt_transport_layer
    from grrd.doctor.examine import examine

    config = config or (_SERVICE_SETTINGS if _SERVICE_SETTINGS.exists() else None)
    if config == _SERVICE_SETTINGS:
        adopt_transport_layer(config.with_name("environment"))
    faults = 0
    for finding in examine(load_settings(config, {"calibration": calibration, "camera": camera})):
        print(f"{finding.verdict:7}{finding.subject:13}{printable(finding.text)}", flush=True)
        faults += finding.verdict == "fault"
    raise typer.Exit(1 if faults else 0)


def main() -> None:
    run_app(app)
