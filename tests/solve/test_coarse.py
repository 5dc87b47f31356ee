"""The preset `fast`, and its coarse grid."""

from dataclasses import replace

import numpy as np
import pytest

import grrd
from grrd.model.choices import Preset
from grrd.model.quality import pu21_psnr
from grrd.model.size import Size
from grrd.solve.coarse import Enlarger, coarsened
from grrd.solve.tiles import Subset, part_of
from grrd.solve.tiling import build_tiles
from grrd_tools.bench import motion
from tests.support import heads
from tests.support.commands import daemon, radiance


def test_the_coarse_matrix_gives_what_the_fine_one_gives_for_even_squares():
    calibration = heads.head(scene="27x20")[1]
    coarse = coarsened(calibration)
    scene = np.random.default_rng(0).random(coarse.scene.shape, np.float32)
    fine = scene.repeat(2, axis=0).repeat(2, axis=1)[:20, :27]
    assert coarse.scene == Size(14, 10)
    np.testing.assert_allclose(
        coarse.valid_rows() @ scene.ravel(), calibration.valid_rows() @ fine.ravel(), rtol=1e-5
    )


def test_enlarging_keeps_a_slope_in_its_place_and_the_outside_black():
    calibration = replace(heads.head(scene="27x20")[1], outside_points=np.array([0, 28], np.int32))
    enlarger, picture = Enlarger(calibration), np.empty(calibration.scene_shape, np.float32)

    def slope(rows, columns, channels):
        return np.exp(0.03 * rows - 0.02 * columns + channels)

    rows, columns, channels = np.indices(enlarger.coarse.shape)
    enlarger.coarse[...] = slope(2 * rows + 0.5, 2 * columns + 0.5, channels)
    enlarger.apply(1e-6, picture)
    np.testing.assert_allclose(picture[4:-4, 4:-4], slope(*np.indices(picture.shape))[4:-4, 4:-4], rtol=2e-3)
    assert np.flatnonzero(picture[..., 0] == 0).tolist() == [0, 28]


def test_each_subset_is_one_range_of_tiles_and_an_even_share():
    calibration = heads.rig("field").calibration
    for matrix, parts in (build_tiles(calibration), 4), (build_tiles(coarsened(calibration)), 16):
        assert matrix.parts == parts
        for count in 1, 2, parts:
            numbers = part_of(matrix.tiles.strips, matrix.tiles.columns, count)
            for number in range(count):
                span = matrix.span(Subset(number, count))
                assert np.flatnonzero(numbers == number).tolist() == list(span)
                assert len(span) == pytest.approx(len(numbers) / count, rel=0.05)


def test_a_moving_stream_beats_taking_it_as_still_at_full_resolution_and_knows_its_error():
    rig = heads.rig("field", 96)
    takes = motion.swing(rig, heads.tube(), 8, 12, range(-2, 2))
    fast, still = (
        motion.streamed(imager, takes)[2:]
        for imager in (rig.imager(Preset.FAST), motion.taking_it_as_still(rig, Preset.LIVE))
    )
    for own, other, speed in zip(fast, still, (7.6, 5.6), strict=True):
        assert own.psnr > other.psnr + 1
        assert (abs(own.flattery) < 4, own.motion) == (True, pytest.approx(speed, rel=0.25))


@pytest.mark.parametrize(
    ("faults", "fault"),
    [("", None), ("drift=1,0", "drift"), ("bundle=other", "other-head"), ("ramp=reversed", "reversed-ramp")],
)
def test_it_names_faults_as_live_does(faults, fault):
    calibration = heads.rig("field").calibration
    frame, solver = (
        grrd.simulate(calibration, saturation=0.07, faults=faults),
        grrd.Solver(calibration, "fast"),
    )
    pictures = [
        solver.solve(frame.raw, t0=frame.t0, line_time=frame.line_time, follows=True) for _ in range(3)
    ]
    assert {picture.fault for picture in pictures} == {fault}
    assert fault or pictures[-1].metadata["saturated"] == pytest.approx(0.07, abs=0.02)


@pytest.mark.parametrize("recipe", ["bonded", "permutation", "lens"])
def test_it_solves_heads_with_few_samples_too(recipe):
    calibration = heads.head(recipe, "27x20")[1]
    frame = grrd.simulate(calibration, heads.ripples(calibration.scene))
    picture = grrd.Solver(calibration, "fast").solve(frame.raw, t0=frame.t0, line_time=frame.line_time)
    assert picture.fault is None
    assert picture.metadata["motion"] < 1
    assert pu21_psnr(picture.pixels, frame.truth) > 25


@pytest.mark.slow
def test_the_daemon_changes_to_it_and_back_and_a_snapshot_has_every_point(replay):
    with daemon(*replay[0], "--fps=20") as running:
        running.receive()
        fast, snapshot = running.frame_after(preset="fast"), running.ask({"cmd": "snapshot"})
        live = running.frame_after(preset="live")
    scores = [pu21_psnr(radiance(each), replay[1][each["source"]]) for each in (fast, live, snapshot)]
    assert (fast["preset"], fast["shape"], fast["fault"]) == ("fast", [20, 24, 3], None)
    assert 25 < scores[0] < 38 < min(scores[1:])
