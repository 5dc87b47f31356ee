"""Scenes that move while the rows are exposed."""

import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from grrd.camera.simulated import SimulatedCamera
from grrd.files.scenes import read_picture
from grrd.model.choices import Preset
from grrd.model.quality import pu21_error, pu21_psnr
from grrd.model.shutter import Shutter
from grrd.model.size import Size
from grrd.sim.endoscope import Endoscope
from grrd.sim.faults import Faults
from grrd.sim.faulty import FaultyHead
from grrd.sim.scenes import MovingScene
from grrd.solve.fista import Effort
from grrd.solve.solver import new_picture
from grrd_tools.bench import motion
from grrd_tools.bench.motion import Move, film, judge, lit, moving, streamed, take, taking_it_as_still
from tests.support import heads
from tests.support.commands import daemon, radiance

PRESETS = Preset.LIVE, Preset.BEST


def field(side=64):
    return heads.rig("field", side, detail=2)


@cache
def leaves(seed=0):
    """Overlapping discs of all sizes over two decades: edges in every direction, as in a real scene."""
    random, (y, x) = np.random.default_rng(seed), np.indices((256, 256))
    picture = np.full((256, 256, 3), 0.2, np.float32)
    for radius in np.geomspace(60, 5, 150):
        disc = np.hypot(y - random.uniform(0, 256), x - random.uniform(0, 256)) < radius
        picture[disc] = random.lognormal(-1.5, 0.9) * random.uniform(0.5, 1, 3)
    return picture


@cache
def imagers(preset):
    return taking_it_as_still(field(), preset), field().imager(preset)


def solved(shot, solver=None, **options):
    rig, picture = field(), new_picture(field().head.scene)
    solver = solver or rig.best
    return picture, solver.solve(
        shot.counts, shot.shutter, picture, conditions=rig.conditions, **options
    ).explanation


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(("move", "gain"), [(Move(3), 1), (Move(9), 4), (Move(4, 0.08, 0.08), 2.5)], ids=str)
def test_a_single_frame_is_solved_for_the_instant_that_it_claims(preset, move, gain):
    shot = film(field(), leaves(), move, 1)[0]
    still, found = (judge(imager, shot) for imager in imagers(preset))
    assert found.psnr > still.psnr + gain
    assert abs(found.flattery) < 3.5


def test_the_flow_is_the_true_one_and_no_other_instant_fits_better():
    shot = film(field(), leaves(), Move(9), 1)[0]
    picture, found = solved(shot)
    np.testing.assert_allclose(np.median(found.motion.flow, axis=(1, 2)), [-0.6 * 9, -0.8 * 9], rtol=0.12)
    longest, inner = shot.shutter.longest(len(shot.counts)), motion.without_rim
    times = (found.motion.instant + np.array([-0.06, 0, 0.06])) * longest
    assert np.argmax([pu21_psnr(inner(picture), inner(shot.truth_at(time))) for time in times]) == 1


def test_an_instrument_moves_by_itself():
    rig = field()
    tissue, tool = moving(rig, leaves(), Move()), moving(rig, leaves(1), Move(6))
    is_tool = np.arange(rig.head.view.height)[:, None, None] < rig.head.view.height // 2
    shot = take(rig, lit(rig, lambda time: np.where(is_tool, tool(time), tissue(time))), 0, 9)
    speeds = np.hypot(*solved(shot)[1].motion.flow)
    assert np.median(speeds[1:6]) == pytest.approx(6, abs=1.2)
    assert np.median(speeds[10:]) < 1.2


@pytest.mark.parametrize("move", [Move(), Move(5, 0.02, is_strobed=True)], ids=["still", "strobed"])
def test_a_scene_that_holds_still_in_each_exposure_loses_nothing(move):
    shots = film(field(), leaves(), move)
    for preset, frames in (Preset.LIVE, shots), (Preset.BEST, shots[:1]):
        still, found = (streamed(imager, frames) for imager in imagers(preset))
        assert np.mean([a.psnr - b.psnr for a, b in zip(still, found, strict=True)]) < 0.2
        assert found[-1].motion < 0.5


@pytest.mark.parametrize("recipe", ["bundle", "bonded", "permutation"])
def test_nor_does_it_on_other_heads(recipe):
    rig = heads.rig(recipe, 64)
    shot = film(rig, leaves(), Move(), 1)[0]
    for preset in PRESETS:
        assert judge(rig.imager(preset), shot).psnr > judge(taking_it_as_still(rig, preset), shot).psnr - 0.2


def test_without_a_ramp_or_a_shuffle_the_instant_is_the_middle_of_the_mean_exposure():
    rig = field()
    shot = take(rig, lit(rig, moving(rig, leaves(), Move(3))), 0, 4, Shutter(0.06, 0))
    found = imagers(Preset.LIVE)[1].reconstruct(shot.counts, shot.shutter, new_picture(rig.head.scene))
    assert (found.instant, found.motion) == pytest.approx((0.03, 0), abs=1e-3)
    lens = heads.rig("lens")
    found = lens.reconstruct(lens.imager(Preset.LIVE), lens.shoot(leaves(), 0.05))[1]
    assert found.instant == pytest.approx(lens.shutter.exposures(48).mean() / 2, rel=0.01)


@pytest.mark.parametrize("points", [0, 7])
@pytest.mark.parametrize("faults", ["", "flicker=0.5"])
def test_flicker_and_motion_are_told_apart_and_neither_is_drift(points, faults):
    rig = field()
    view, head = lit(rig, moving(rig, leaves(), Move(points))), FaultyHead(rig.head, Faults.parse(faults))
    counts = head.expose(view, rig.shutter, np.random.default_rng(0), steps=points)
    found = imagers(Preset.LIVE)[1].reconstruct(counts, rig.shutter, new_picture(rig.head.scene))
    assert found.motion == pytest.approx(points, abs=0.5 + 0.2 * points)
    assert found.flicker == (pytest.approx(100, abs=2) if faults else None)
    assert found.fault is None
    assert found.evidence.beyond(0.006) is None


def test_a_stream_follows_a_tenth_of_the_picture_in_each_frame_without_starting_cold():
    rig, efforts = field(), []
    for index, shot in enumerate(film(rig, leaves(), Move(7), 4)):
        solved(shot, rig.live, follows=index > 0)
        efforts.append(rig.live.effort)
    assert set(efforts[1:]) <= {Effort.WARM, Effort.SETTLED}


@pytest.mark.slow
def test_at_full_size_that_is_forty_points(real_scenes):
    rig = motion.Rig("field", 400, real_scenes[0].parent, detail=1)
    shots, picture = film(rig, read_picture(real_scenes[0]), Move(40), 3), new_picture(rig.head.scene)
    for index, shot in enumerate(shots):
        found = rig.live.solve(
            shot.counts, shot.shutter, picture, follows=index > 0, conditions=rig.conditions
        )
        assert index == 0 or rig.live.effort in (Effort.WARM, Effort.SETTLED)
    assert found.explanation.motion.speed == pytest.approx(40, rel=0.15)


def roughness(picture):
    logs = np.log(picture.mean(axis=2))
    return np.std(logs - ndimage.gaussian_filter(logs, 1.5))


def test_a_flash_goes_soft_raises_the_error_and_is_gone_in_the_next_frame():
    rig = field()
    y, x = np.indices(rig.head.view.shape) / rig.head.detail
    scene = np.where((x < 40)[..., None], np.float32(0.2), moving(rig, leaves(), Move())(0))
    glint = np.exp(-((x - 20) ** 2 + (y - 32) ** 2) / 150)[..., None].astype(np.float32)
    view = lit(rig, lambda time: scene + glint * (1.25 < time < 1.6))
    shots, there = [take(rig, view, frame, 16) for frame in range(3)], np.s_[22:42, 10:30]
    pictures, errors = [], []
    for imager in imagers(Preset.LIVE):
        for index, shot in enumerate(shots):
            pictures.append(new_picture(rig.head.scene))
            errors.append(
                imager.reconstruct(shot.counts, shot.shutter, pictures[-1], follows=index > 0).error
            )
    frosted, before, soft, after = (pictures[index][there] for index in (1, 3, 4, 5))
    assert roughness(soft) < 0.4 * roughness(frosted)
    assert errors[4] > 1.5 * errors[3]
    assert soft.max() < view(1.5).max()
    assert np.mean(after) == pytest.approx(np.mean(before), rel=0.02)
    assert roughness(after) < 0.1 * roughness(frosted)


def test_the_automatic_shutter_follows_the_motion_and_does_not_pump():
    rig = field(48)
    _, shares = motion.run_with_shutter(rig, motion.rest_and_swing(rig, leaves()), None)
    changes = np.sign(np.diff(shares))
    assert min(shares) < 0.4 < 0.9 < min(shares[0], shares[-1])
    assert np.count_nonzero(np.diff(changes[changes != 0])) == 1


@pytest.mark.slow
def test_it_beats_the_best_fixed_shutter_for_a_dim_lamp(real_scenes):
    rig = field(64)
    views = [motion.rest_and_swing(rig, read_picture(path), 1 / 16) for path in real_scenes[1::10]]
    *fixed, steered = (
        np.mean([motion.run_with_shutter(rig, view, share)[0] for view in views])
        for share in (1, 0.5, 0.3, None)
    )
    assert steered > max(fixed)


class Fading(MovingScene):
    """Its light is the time."""

    def view(self, frame):
        return np.full((20, 24, 3), frame + 1, np.float32)

    def steps(self, grid):
        return 3


@pytest.mark.parametrize(("faults", "pace"), [("", 1), ("motion=0", 0), ("motion=2", 2)])
def test_the_simulated_camera_gives_each_row_the_mean_of_its_own_time(faults, pace):
    head = heads.head()[0]
    shutter, rows = Shutter(head.shutter.t0 / 4, head.shutter.line_time / 4), head.sensor.size.height
    cameras = [SimulatedCamera(head, Fading(), shutter, Faults.parse(each)) for each in ("motion=0", faults)]
    held = cameras[0].capture(head.sensor.new_frame()).counts
    second = [cameras[1].capture(head.sensor.new_frame()).counts for _ in range(2)][1]
    for row in rows // 3, 3 * rows // 4:
        band = np.s_[row - 8 : row + 8]
        assert second[band].mean() / held[band].mean() == pytest.approx(
            1.25 + pace * row / rows / 8, abs=0.015
        )


def test_a_head_that_is_only_a_matrix_is_exposed_alike():
    head, calibration = heads.head()
    foreign = head.behind(replace(calibration, origin=replace(calibration.origin, method="import")))
    scene, exposures = Endoscope(Size(24, 20)), head.shutter.exposures(head.sensor.size.height)
    own, other = (
        each.mean_flux(lambda share: scene.view(20 * share), exposures, 6) for each in (head, foreign)
    )
    assert pu21_error(own, other) < 0.01 < pu21_error(own, head.flux(scene.view(0)))


@pytest.mark.parametrize("saturation", [0.05, 0.07])
def test_a_glint_does_not_set_a_still_scene_moving(saturation):
    rig = heads.rig("field")
    assert rig.reconstruct(rig.imager(Preset.BEST), rig.shoot(heads.tube(), saturation))[1].motion < 0.1


@pytest.mark.parametrize("preset", PRESETS)
def test_small_highlights_of_a_still_scene_are_not_taken_for_frost(preset):
    rig, random = heads.rig("field"), np.random.default_rng(0)
    view = np.full((*rig.head.view.shape, 3), 0.1, np.float32)
    for row, column in random.integers(8, len(view) - 16, (12, 2)):
        view[row : row + 6, column : column + 6] = 100
    shot = rig.shoot(view, 0.01, zoom=1)
    still, found = (
        rig.reconstruct(each, shot)[0] for each in (taking_it_as_still(rig, preset), rig.imager(preset))
    )
    assert pu21_psnr(found, shot.truth) > pu21_psnr(still, shot.truth) - 0.2


def test_one_moving_frame_that_is_replayed_keeps_its_flow():
    verdicts = streamed(imagers(Preset.LIVE)[1], film(field(), leaves(), Move(7), 1) * 3)
    assert verdicts[-1].motion == pytest.approx(7, abs=1.2)
    assert verdicts[-1].psnr > verdicts[0].psnr - 1.5


def test_the_simulated_camera_plays_a_video_at_its_own_speed(tmp_path, calibration_path):
    """Its light doubles in the first second, which is 6.5 of the head's exposures."""
    film_path, light = tmp_path / "fade.mkv", "'(80+20*sin(X/3)*sin(Y/3))*(1+T)'"
    fade = f"geq=r={light}:g={light}:b={light}"
    source = "-f", "lavfi", "-i", f"color=s=48x40:r=25:d=1.4,format=gbrp,{fade}"
    subprocess.run(
        ["ffmpeg", "-v", "error", *source, "-c:v", "ffv1", "-color_trc", "linear", film_path], check=True
    )
    with daemon(
        "--calibration", calibration_path, "--scene", film_path, "--no-auto-exposure", "--fps=4"
    ) as running:
        first, *_, last = (running.receive() for _ in range(3))
    seconds = (message["seq"] * 0.155 % 1.4 + message["instant"] for message in (first, last))
    growth = np.median(radiance(last) / radiance(first))
    assert 1 / growth == pytest.approx((1 + next(seconds)) / (1 + next(seconds)), rel=0.03)


def test_noise_on_the_papers_permutation_is_not_taken_for_motion(real_scenes):
    rig = heads.rig("permutation", 96)
    imager = rig.imager(Preset.BEST)
    for path in real_scenes[1:10:2]:
        assert rig.reconstruct(imager, rig.shoot(read_picture(path), 0.01))[1].motion < 0.1, path.name
