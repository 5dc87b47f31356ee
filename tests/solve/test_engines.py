"""One contract for every engine: each operation agrees with its NumPy twin."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from grrd.model.size import Size
from grrd.solve.conditions import STRAY_GRID
from grrd.solve.cpu import smoothing
from grrd.solve.cpu.engine import CpuEngine
from grrd.solve.cpu.planes import MARGIN, new_planes
from grrd.solve.cuda.device import find_device
from grrd.solve.cuda.engine import CudaEngine
from grrd.solve.engine import Exposure, in_float32
from grrd.solve.motion.model import Bands, Motion, cells_of
from grrd.solve.noise import Levels, SampleModel
from grrd.solve.presets import LIVE
from grrd.solve.schedule import HaloPull
from grrd.solve.solver import new_picture
from grrd.solve.tiles import WHOLE, Subset
from grrd.solve.tiling import build_tiles
from tests.support import heads
from tests.support.twin import TwinEngine

# Sizes that end inside a tile, a vector, a cell and a patch, and some that span several.
HEADS = {
    "bundle": ("bundle", "13x9", {}),
    "bonded-12-bit": ("bonded", "37x19", {"cfa": "gbrg", "bits": 12, "black_level": 60.0, "read_noise": 3.0}),
    "bonded-mono": ("bonded", "16x35", {"cfa": "mono", "invalid_sites": 0.02}),
    "permutation": ("permutation", "33x17", {}),
}
LEVELS = Levels(0.03**2, 0.15**2, 0.02**2, 0.1**2)
HALO = np.array([0.02, 0.01, 0.05, 0.03, 0.04], np.float32)
ENGINES = [
    *("cpu-1", "cpu-3"),
    *("fibres-0", "fibres-1", "fibres-2"),
    pytest.param("gpu-0", marks=pytest.mark.gpu),
]


@pytest.fixture(params=ENGINES)
def make_engine(request):
    kind, number = request.param.split("-")
    if kind == "cpu":
        return lambda *head: CpuEngine(*head, threads=int(number))
    if kind == "fibres":
        request.getfixturevalue("fake_gpu").order = int(number)
    else:
        request.getfixturevalue("real_gpu")
    return lambda *head: CudaEngine(find_device(), *head)


def planes_of(engine, name, scene):
    planes = getattr(engine, f"_{name}")
    if engine.backend == "cpu":
        return planes[:, :, MARGIN : MARGIN + scene.width].transpose(0, 2, 1).copy()
    return planes.get()[..., : scene.width].transpose(1, 2, 0)


@pytest.mark.parametrize("head", HEADS)
def test_each_operation_agrees_with_its_twin(make_engine, head):
    recipe, size, changes = HEADS[head]
    optics, calibration = heads.head(recipe, size, **changes)
    matrix, scene, model = (
        build_tiles(calibration),
        optics.scene,
        SampleModel.of(optics.sensor, 0.01, is_redundant=True).with_white(optics.sensor.full_scale - 3),
    )
    engine, twin = make_engine(matrix, optics.sensor, scene), TwinEngine(matrix, optics.sensor, scene)
    random, height = np.random.default_rng(0), optics.sensor.size.height
    seconds = 0.001 + 0.5 / height * matrix.shape.strip_rows(height)
    strips = np.stack([seconds, random.uniform(0, 0.2, seconds.shape)], axis=1).astype(np.float32)
    exposure = Exposure(strips, random.random((np.prod(STRAY_GRID), 4), np.float32), unit=3.0)
    curvature = new_picture(scene)

    def load(shift, count=1):
        counts = heads.photograph(optics, heads.ripples(scene, shift), 0.1)[1]
        counts.ravel()[::97], counts.ravel()[::89] = 0, optics.sensor.full_scale
        for each in (engine, twin):
            each.load(counts, model.saturates_at, count)
            each.expose(exposure)

    def perform(operation, *arguments):
        pictures, results = (new_picture(scene), new_picture(scene)), []
        for each, logs in zip((engine, twin), pictures, strict=True):
            results.append(getattr(each, operation)(*arguments))
            each.read(logs, curvature)
        if operation == "backproject":
            np.testing.assert_allclose(*results, atol=0.01)
        found, expected = engine.outcome(), twin.outcome()
        assert found.saturated_samples == expected.saturated_samples > 0
        np.testing.assert_allclose(*pictures, atol=0.01)
        for name in ("rough", "rough_before", "estimate", "ahead"):
            planes = planes_of(engine, name, scene)
            if name != "ahead":
                np.testing.assert_allclose(planes, getattr(twin, name), atol=0.01, err_msg=name)
            assert np.mean(np.abs(planes - getattr(twin, name))) < 5e-4, name
            setattr(twin, name, planes.astype(float))  # So that each operation is judged on its own.
        return found, expected

    def move(count, speed):
        """Some cells leave the picture, and some hardly move."""
        bands, flow = Bands.of(matrix, height, count), speed * random.normal(0, 1, (2, *cells_of(scene))) ** 3
        motion = Motion(
            flow.astype(np.float32), bands, ((bands.rows + 1) / height).astype(np.float32), 0.19, 0.7 + speed
        )
        for each in (engine, twin):
            each.move(motion)
        return motion

    def iterate(step, bands=1, speed=0.0):
        motion = move(bands, speed)
        perform("spread", step.subset)
        places, chosen = (
            np.indices((5, 4)).reshape(2, -1),
            np.arange(0, len(matrix.tiles.gains), 3, np.uint32),
        )
        np.testing.assert_allclose(engine.blurred_at(*places), twin.blurred_at(*places), rtol=1e-4, atol=1e-3)
        np.testing.assert_allclose(engine.predict(chosen), twin.predict(chosen), rtol=2e-3, atol=10)
        found, expected = perform("iterate", model.with_trust(step.trust, LEVELS), HALO, step)
        assert found.unsettled_values == pytest.approx(expected.unsettled_values, abs=3)
        terms = planes_of(engine, "terms", scene)
        np.testing.assert_allclose(terms[..., :3], twin.curvature, rtol=2e-3)
        engine.read(new_picture(scene), curvature)
        np.testing.assert_array_equal(curvature, terms[..., :3])
        np.testing.assert_allclose(terms[..., 3:], twin.vertex, atol=2e-3)
        if engine.backend == "cuda":  # The CPU keeps the links of only a few rows.
            upper = np.concatenate(
                [link[..., [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] for link in twin.links], axis=2
            )
            misses = np.abs(planes_of(engine, "links", scene) - upper)
            assert (misses <= 0.01 * np.abs(upper).max(axis=2, keepdims=True)).all()
        if not motion.is_still:
            for found, expected in zip(engine.evidence(), twin.evidence(), strict=True):
                for plane, wanted in zip(found, expected, strict=True):
                    np.testing.assert_allclose(plane, wanted, rtol=0.01, atol=2e-3 * np.abs(wanted).max())

    load(shift=0)
    move(1, 0.0)
    perform("backproject", model.with_trust(LIVE.backprojection), WHOLE)
    perform("start_from_backprojection")
    iterate(LIVE.cold[1])
    iterate(replace(LIVE.cold[3], every_block=True, pull=HaloPull(5.0, 20.0, 0.3)), bands=5, speed=1.5)
    load(shift=1.4, count=matrix.parts // 2)
    shifts, subset = move(1, 2.0).flow, WHOLE if head == "permutation" else Subset(1, matrix.parts)
    perform("backproject", model.with_trust(LIVE.backprojection), subset)
    doubt = np.clip(random.normal(0, 1, shifts.shape[1:]), 0, 1).astype(np.float32)
    perform("start_from_last", shifts, doubt, LIVE.carry._replace(tolerance=0.3, stretch=1.2))
    iterate(LIVE.warm[0].over(subset), bands=3, speed=0.5)


@pytest.mark.parametrize("borders", [(0, 1, 2, 21), (0, 10, 10, 21), (0, 7, 19, 20, 21)])
def test_smoothing_is_the_same_however_the_rows_are_shared_out(borders):
    scene, step, random = Size(32, 21), LIVE.cold[0], np.random.default_rng(0)
    z, terms, whole, shared = (new_planes(scene, count) for count in (3, 6, 3, 3))
    z[...], terms[...] = random.uniform(1, 2, z.shape), random.uniform(1, 2, terms.shape)
    inside = np.float32(np.arange(scene.width + 1) < scene.width)
    problem = scene.width, inside, z, terms, in_float32(step.prior), np.float32(step.sweeps)
    smoothing.smooth(0, scene.height, *problem, window := smoothing.new_window(scene), whole)
    for first, stop in pairwise(borders):
        window[..., MARGIN:-MARGIN] = np.nan  # Nothing that an earlier call left there may count.
        smoothing.smooth(first, stop, *problem, window, shared)
    assert np.abs(whole - z)[..., MARGIN:-MARGIN].mean() > 0.1
    np.testing.assert_array_equal(shared, whole)
