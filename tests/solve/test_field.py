"""Pictures through a head that is not what its calibration says, of scenes that are finer than its grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from grrd.adapt.assessment import Fault
from grrd.adapt.drift.evidence import NEGLIGIBLE_DRIFT
from grrd.imager import Imager, Method, aligned
from grrd.model.choices import Preset
from grrd.model.quality import pu21_psnr
from grrd.model.size import Size
from grrd.sim.endoscope import Endoscope
from grrd.sim.faults import Faults
from grrd.sim.faulty import FaultyHead
from grrd.solve.presets import best_plan, plan_for
from grrd.solve.schedule import Softening
from grrd.solve.solver import new_picture
from grrd_tools.bench.pictures import flattery
from tests.support import heads

PRESETS = [Preset.LIVE, Preset.BEST]
UNBENT = {"gain_change": 0.0, "speckle": 0.0, "widening": 1.0, "warp": 0.0}


@cache
def leaves():
    """Grey discs of all sizes over two decades: sharp edges that fall anywhere within the points."""
    random, (rows, columns), picture = np.random.default_rng(1), np.indices((256, 256)), np.ones((256, 256))
    for radius in np.geomspace(90, 4, 150):
        y, x = random.uniform(0, 256, 2)
        picture[np.hypot(rows - y, columns - x) < radius] = 10 ** random.uniform(0, 2)
    return picture[..., None].repeat(3, axis=2).astype(np.float32)


def explained(rig, shot, preset=Preset.BEST):
    solver, picture = getattr(rig, preset.value), new_picture(rig.head.scene)
    return solver.solve(shot.counts, rig.shutter, picture, conditions=rig.conditions).explanation


def spoiled(faults, scene=leaves):
    rig = heads.rig("field")
    return rig.spoil(FaultyHead(rig.head, Faults.parse(faults)), rig.shoot(scene(), 0.07))


@pytest.mark.parametrize("preset", PRESETS)
def test_allowing_for_the_models_errors_gains_several_decibels(preset):
    rig, shot = heads.rig("field"), spoiled("")
    trusting = rig.solver(plan_for(preset), replace(rig.tiles, is_redundant=False))
    assert rig.score(getattr(rig, preset.value), shot) > rig.score(trusting, shot) + 3


def test_each_level_follows_its_own_cause():
    def levels(rig, even=False):
        shot = rig.shoot(leaves(), 0.07)
        return np.sqrt(explained(rig, rig.expose(shot.truth, 0) if even else shot).levels)

    plain = heads.rig("field", **UNBENT, halo=0.0)
    display, fine = levels(plain, even=True), levels(plain)
    speckled = levels(heads.rig("field", **UNBENT | {"speckle": 0.08}, halo=0.0), even=True)
    assert display[:2].max() < 0.02
    assert fine[1] > 0.08
    assert speckled[0] == pytest.approx(0.07, abs=0.025)
    assert levels(heads.rig())[:3].max() < 0.005


@pytest.mark.parametrize("preset", PRESETS)
def test_a_halo_is_found_in_the_frame_and_taken_off(preset):
    clear, hazy = (heads.rig("field", **UNBENT, halo=halo) for halo in (0.0, 0.1))
    shots = [rig.shoot(heads.tube(), 0.07) for rig in (clear, hazy)]
    without, found = (explained(rig, shot, preset) for rig, shot in zip((clear, hazy), shots, strict=True))
    assert found.halo.sum() - without.halo.sum() == pytest.approx(0.1, abs=0.025)
    assert not found.background.stray.any()
    shadows = shots[1].truth < np.percentile(shots[1].truth, 10)
    picture = hazy.solve(hazy.solver(replace(plan_for(preset), softening=Softening(0, 0, lift=0))), shots[1])
    assert np.median((picture / shots[1].truth)[shadows]) == pytest.approx(1, abs=0.1)


def test_stray_light_and_a_halo_are_told_apart():
    rig = heads.rig("field")
    alone, both = (explained(rig, spoiled(faults)) for faults in ("", "glare=0.03"))
    assert both.halo.sum() == pytest.approx(alone.halo.sum(), abs=0.008)
    assert both.background.stray.mean() * rig.shutter.longest(rig.head.sensor.size.height) > 0.3


def test_a_head_without_surplus_samples_takes_its_halo_from_the_calibration():
    rig = heads.rig("bonded", halo=0.1)
    shot, knowing = rig.shoot(leaves(), 0.07), replace(rig.calibration, halo=(0.02, 0.03, 0.025, 0.015, 0.01))
    scores = [
        pu21_psnr(rig.reconstruct(Imager(each, Method()), shot)[0], shot.truth)
        for each in (rig.calibration, knowing)
    ]
    assert scores[1] > scores[0] + 3


def test_a_lamp_that_saturates_all_of_its_spots_is_told_by_its_halo():
    rig = heads.rig("field", 64)
    view = rig.shoot(leaves(), 0.07).view.copy()
    view[60:66, 60:66] = 3e4 * np.median(view)
    shot, plan = rig.expose(view, 0), plan_for(Preset.BEST)
    deaf = replace(plan, cold=tuple(replace(step, pull=None) for step in plan.cold))
    heard, unheard = (rig.solve(rig.solver(each), shot) for each in (plan, deaf))
    assert (
        1.5 * unheard[19:23, 19:23].sum() < heard[19:23, 19:23].sum() < 1.5 * shot.truth[19:23, 19:23].sum()
    )
    assert pu21_psnr(heard, shot.truth) > pu21_psnr(unheard, shot.truth) + 1


@pytest.mark.parametrize("preset", PRESETS)
def test_edges_have_no_black_specks_and_no_colour_fringes(preset):
    rig, shot = heads.rig("field"), spoiled("")
    picture = rig.solve(getattr(rig, preset.value), shot)
    assert (picture / ndimage.minimum_filter(shot.truth, (3, 3, 1))).min() > 0.25
    assert np.percentile(np.ptp(np.log(picture), axis=2), 99) < 0.25


@pytest.mark.parametrize("scene", [leaves, heads.tube])
def test_more_steps_never_make_it_worse(scene):
    rig, shot = heads.rig("field"), spoiled("", scene)
    scores = [rig.score(rig.solver(best_plan(passes)), shot) for passes in (5, 10, 20, 40, 80)]
    assert (np.maximum.accumulate(scores) - scores).max() < 0.2
    assert scores[3] > rig.score(rig.live, shot) - 0.2


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("faults", ["stuck=0.002", "hot=0.002"])
def test_stuck_sites_cost_little(preset, faults):
    rig = heads.rig("field")
    sound, stuck = (rig.score(getattr(rig, preset.value), spoiled(each)) for each in ("", faults))
    assert stuck > sound - 0.2


@pytest.mark.parametrize("faults", ["drift=0.5,0", "drift=-1.2,0.7 rotation=0.5"])
def test_drift_is_undone_for_spots_that_are_not_gaussian(faults):
    rig = heads.rig("field")
    imager, sound, shot = rig.imager(Preset.LIVE), spoiled(""), spoiled(faults)
    assert rig.reconstruct(imager, shot)[1].fault is Fault.DRIFT
    picture, found = rig.reconstruct(aligned(rig.calibration, imager, shot.counts, rig.shutter), shot)
    assert found.fault is None
    assert pu21_psnr(picture, shot.truth) > pu21_psnr(rig.reconstruct(imager, sound)[0], sound.truth) - 1


# Glints that are known only from a hard edge of their spots miss the 3 dB; docs/adaptation.md says so.
@pytest.mark.parametrize(
    ("cutoff", "scene", "loss"),
    [(3e-4, leaves, 3), (5e-3, leaves, 3), (3e-4, heads.tube, 3), (5e-3, heads.tube, 6.5)],
)
def test_drift_is_undone_wherever_an_ideal_heads_spots_are_cut(cutoff, scene, loss):
    rig = heads.rig(spot_cutoff=cutoff)
    imager, sound = rig.imager(Preset.LIVE), rig.shoot(scene(), 0.07)
    shot = rig.spoil(FaultyHead(rig.head, Faults.parse("drift=0.5,1.2")), sound)
    picture = rig.reconstruct(aligned(rig.calibration, imager, shot.counts, rig.shutter), shot)[0]
    assert pu21_psnr(picture, shot.truth) > rig.score(rig.live, sound) - loss


@pytest.mark.parametrize(
    ("faults", "fault"),
    [
        ("", None),
        ("halo=0.1", None),
        ("gain_change=0.4 speckle=0.2 widening=1.3", Fault.MISFIT),
        ("bundle=other", Fault.OTHER_HEAD),
        ("ramp=reversed", Fault.REVERSED_RAMP),
        ("ramp=flat lamp=300", Fault.NO_RAMP),
    ],
)
@pytest.mark.parametrize("preset", PRESETS)
def test_the_estimated_levels_swallow_no_fault(preset, faults, fault):
    rig = heads.rig("field")
    imager, shot = rig.imager(preset), spoiled(faults)
    assert [rig.reconstruct(imager, shot, follows=True)[1].fault for _ in range(3)] == [fault] * 3


@pytest.mark.parametrize("preset", list(Preset))
def test_the_estimated_error_is_near_the_truth(preset):
    misses = []
    for recipe in "field", "bundle", "permutation":
        rig = heads.rig(recipe, 32)
        imager = rig.imager(preset)
        for shot in rig.shoot(heads.tube(), 0.01), rig.shoot(leaves(), 0.07):
            misses.append(flattery(*rig.reconstruct(imager, shot), shot.truth))
    assert np.median(np.abs(misses)) < 3
    assert max(misses) < 6


@pytest.mark.parametrize("faults", ["ramp=reversed", "ramp=flat", "bundle=other"])
def test_the_estimated_error_is_also_near_it_where_the_model_is_the_wrong_one(faults):
    rig, shot = heads.rig("field"), spoiled(faults, leaves)
    assert -4 < flattery(*rig.reconstruct(rig.imager(Preset.LIVE), shot), shot.truth) < 4


def test_the_estimated_error_rises_as_the_head_gets_worse():
    rig = heads.rig("field")
    cases = "", "gain_change=0.15", "gain_change=0.4 speckle=0.2", "bundle=other"
    errors = [rig.reconstruct(rig.imager(Preset.LIVE), spoiled(each, heads.tube))[1].error for each in cases]
    assert errors == sorted(errors)
    assert errors[-1] > 0.1


def test_a_stream_keeps_what_it_has_learned_and_stays_near_best():
    rig = heads.rig("field")
    scene, imager = Endoscope(rig.head.view), rig.imager(Preset.LIVE)
    gain = np.float32(rig.head.gain_for(scene.view(0), rig.shutter, 0.07))
    for frame in range(12):
        shot = rig.expose(scene.view(frame) * gain, frame)
        picture, found = rig.reconstruct(imager, shot, follows=True)
        assert (found.fault, found.flicker, found.white) == (None, None, 252)
    assert found.halo == pytest.approx(0.045, abs=0.015)
    assert pu21_psnr(picture, shot.truth) > rig.score(rig.best, shot) - 1.5


def test_a_sound_heads_warp_is_no_drift_even_before_a_display():
    rig = heads.rig("field", 100)
    imager, truth, evidence = rig.imager(Preset.LIVE), rig.shoot(heads.tube(), 0.07).truth, None
    for frame in range(6):
        found = rig.reconstruct(imager, rig.expose(truth, frame), follows=True)[1].evidence
        evidence = found.after(evidence, 0.9) if evidence else found
    assert evidence.beyond(0) is not None
    assert evidence.beyond(2 * NEGLIGIBLE_DRIFT) is None


def test_a_grid_twice_as_fine_gives_a_better_picture_from_the_same_bundle():
    coarse, fine = heads.rig("field", 32, detail=4), heads.rig("fine", 64)
    assert (coarse.head.sensor, coarse.head.view) == (fine.head.sensor, Size(128, 128))
    shot = coarse.shoot(leaves(), 0.07)
    picture = fine.solve(fine.best, fine.expose(shot.view, 0))
    assert pu21_psnr(coarse.head.on_grid(picture), shot.truth) > coarse.score(coarse.best, shot) + 2
