"""`grrd run`: its flags, and its signals."""

import faulthandler
import signal
from pathlib import Path
from typing import Annotated

import typer

from grrd.cli.common import (
    FAULTS_HELP,
    RAW_FORMAT_HELP,
    SMOOTHING_HELP,
    T0,
    LineTime,
    exit_at_once,
    report_failure,
    time_option,
)
from grrd.errors import GrrdError
from grrd.model.choices import Backend, Preset, RawFormat


def run(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="TOML settings. Flags win over them.")
    ] = None,
    calibration: Annotated[str | None, typer.Option(metavar="CAL", help="The head's calibration.")] = None,
    camera: Annotated[
        str | None, typer.Option(metavar="sim|replay:DIR|vimba[:ID]", help="[default: sim]")
    ] = None,
    scene: Annotated[
        str | None, typer.Option(metavar="IMAGE", help="A picture or a video for the sim camera.")
    ] = None,
    faults: Annotated[str | None, typer.Option(metavar="'NAME=VALUE...'", help=FAULTS_HELP)] = None,
    raw_format: Annotated[RawFormat | None, typer.Option(help=f"{RAW_FORMAT_HELP} [default: auto]")] = None,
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
        str | None, typer.Option(metavar="auto|software|free|lineN", help="For vimba. [default: auto]")
    ] = None,
    facts: Annotated[
        str | None, typer.Option(metavar="FILE", help="For vimba: from `grrd-calibrate commission`.")
    ] = None,
    max_link_limit: Annotated[
        float | None, typer.Option(metavar="MB/s", help="For vimba. [default: what the link holds]")
    ] = None,
    measured_line_time: Annotated[
        float | None, time_option("Solve with this line time, not the one that the camera implies.")
    ] = None,
    allow_other_serial: Annotated[
        bool | None, typer.Option(help="Accept another camera than the calibration's.")
    ] = None,
    preset: Annotated[Preset | None, typer.Option(help="[default: live]")] = None,
    backend: Annotated[Backend | None, typer.Option(help="[default: auto]")] = None,
    smoothing: Annotated[float | None, typer.Option(help=f"{SMOOTHING_HELP} [default: 1]")] = None,
    white_balance: Annotated[
        str | None, typer.Option(metavar="R,G,B", help="Gains. [default: 1,1,1]")
    ] = None,
    colour_matrix: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Nine numbers, row by row, that give Rec. 709.")
    ] = None,
    mirror: Annotated[bool | None, typer.Option(help="Swap left and right.")] = None,
    turns: Annotated[int | None, typer.Option(metavar="0..3", help="Quarter turns, clockwise.")] = None,
    record_folder: Annotated[
        str | None, typer.Option(metavar="DIR", help="For recordings. [default: in the state folder]")
    ] = None,
    keep_free_mb: Annotated[
        int | None, typer.Option(metavar="N", help="What a recording leaves of the disk. [default: 500]")
    ] = None,
    keys: Annotated[
        str | None, typer.Option(metavar="DIR", help="From `grrd keys`. Over TCP, only its clients get in.")
    ] = None,
    publish: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="[default: tcp://127.0.0.1:5570]")
    ] = None,
    control: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="[default: tcp://127.0.0.1:5571]")
    ] = None,
    publish_unencrypted: Annotated[
        bool | None, typer.Option(help="Let anyone watch who can reach the port.")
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
    from grrd.heap import use_one_arena

    use_one_arena()
    settings = load_settings(config, flags)

    from grrd.daemon.monitoring.logs import set_up_logs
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
