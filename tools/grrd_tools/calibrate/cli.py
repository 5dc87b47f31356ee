"""The `grrd-calibrate` command."""

from dataclasses import replace
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from grrd.atomic import check_distinct, check_writable
from grrd.cli.common import log, new_app, run_app, size_option
from grrd.errors import InputError
from grrd.files.matrices import write_matrix
from grrd.model.calibration import Calibration, CameraFacts
from grrd.model.calibration_file import load_calibration, save_calibration
from grrd.model.sensor import Cfa, Sensor
from grrd.model.size import Size
from grrd.printable import printable
from grrd.sim.head import synthesise
from grrd.sim.recipe import load_recipe, shipped_recipes
from grrd_tools.calibrate.convert import import_matrix
from grrd_tools.calibrate.summary import summarise

app = new_app("Make, convert and check the calibration of a camera head.")

Stored = Annotated[Path, typer.Argument(metavar="CAL", help="A calibration file.")]
Output = Annotated[Path, typer.Option("--output", "-o", metavar="CAL", help="The calibration to write.")]
Force = Annotated[bool, typer.Option("--force", help="Replace a file of that name.")]


class Order(str, Enum):
    C = "C"
    F = "F"


@app.command("import")
def import_(
    matrix: Annotated[
        Path, typer.Argument(metavar="MATRIX", help="An .npz file with one row for each site.")
    ],
    scene: Annotated[Size, size_option("The scene's size in points.")],
    sensor: Annotated[Size, size_option("The sensor's size in sites.")],
    cfa: Annotated[Cfa, typer.Option(case_sensitive=False, help="The colour filter.")],
    output: Output,
    order: Annotated[
        Order, typer.Option(case_sensitive=False, help="Count by rows (C) or columns (F).")
    ] = Order.C,
    bits: Annotated[int, typer.Option(help="8 to 16.")] = 8,
    black_level: Annotated[float, typer.Option(help="In counts.")] = 0.0,
    read_noise: Annotated[float, typer.Option(help="In counts.")] = 0.3,
    electrons_per_count: Annotated[float, typer.Option(help="inf means no shot noise.")] = 40.0,
    serial: Annotated[
        str | None, typer.Option(help="The camera's. The daemon then refuses any other.")
    ] = None,
    camera_black_level: Annotated[
        float, typer.Option(help="The camera's BlackLevel feature at the time.")
    ] = 0.0,
    force: Force = False,
) -> None:
    """Make a calibration from a matrix that was measured elsewhere."""
    check_distinct(output, matrix)
    _check_free(output, force)
    facts = Sensor(sensor, cfa, bits, black_level, read_noise, electrons_per_count)
    camera = CameraFacts(serial, camera_black_level)
    _save(replace(import_matrix(matrix, facts, scene, order.value), camera=camera), output, force)


@app.command()
def export(
    calibration: Stored,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="P.npz", help="The matrix to write.")],
) -> None:
    """Write P in order C, as scipy.sparse.save_npz does. Invalid sites get empty rows."""
    if output.suffix.lower() != ".npz":
        raise InputError(f"{output}: the matrix is written as .npz; give a name that ends so")
    check_distinct(output, calibration)
    check_writable(output)
    write_matrix(output, load_calibration(calibration).valid_rows())
    log.info("Wrote %s", output)


@app.command()
def verify(calibration: Stored) -> None:
    """Check a calibration's format, checksum and matrix, and describe it."""
    for name, fact in summarise(load_calibration(calibration)).items():
        print(f"{name:8}{printable(fact)}")
    print(f"{printable(str(calibration))} is intact")


@app.command()
def synth(
    output: Output,
    recipe: Annotated[
        str, typer.Argument(help=f"A TOML file, or one of {', '.join(shipped_recipes())}.")
    ] = "bundle",
    scene: Annotated[Size | None, size_option("Another size than the recipe's.")] = None,
    cfa: Annotated[Cfa | None, typer.Option(case_sensitive=False, help="Another colour filter.")] = None,
    seed: Annotated[int | None, typer.Option(help="Another draw of the same kind of head.")] = None,
    force: Force = False,
) -> None:
    """Make the calibration of a simulated head."""
    check_distinct(output, Path(recipe))
    _check_free(output, force)
    changes = {"scene": scene and str(scene), "cfa": cfa, "seed": seed}
    chosen = load_recipe(recipe, **{key: value for key, value in changes.items() if value is not None})
    log.info("Building a %s head with a scene of %s", chosen.optics, chosen.scene)
    _save(synthesise(chosen)[1], output, force)


def _check_free(output: Path, force: bool) -> None:
    check_writable(output)
    if output.exists() and not force:
        raise InputError(f"{output}: exists already; add --force to replace it")


def _save(calibration: Calibration, output: Path, force: bool) -> None:
    _check_free(output, force)  # Again, since the work in between can be long.
    save_calibration(calibration, output)
    log.info(
        "Wrote %s: calibration %s, %s entries", output, calibration.id, f"{calibration.matrix.entries:,}"
    )


def main() -> None:
    run_app(app)
