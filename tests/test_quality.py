"""The gains over the published solver on real scenes. `grrd-sim bench quality` takes all, and at full size."""

import numpy as np
import pytest

from grrd.files.pictures import read_picture
from tests.support import heads


@pytest.mark.parametrize(("saturation", "live_gain", "best_gain"), [(0.01, 5, 8), (0.1, 11, 16)])
def test_the_presets_beat_the_published_solver_on_scenes_they_were_not_tuned_on(
    real_scenes, saturation, live_gain, best_gain
):
    rig = heads.rig(side=64)
    shots = [rig.shoot(read_picture(path), saturation) for path in real_scenes[1::2]]
    published, live, best = (
        np.array([rig.score(solver, shot) for shot in shots])
        for solver in (rig.published, rig.live, rig.best)
    )
    assert np.mean(live - published) > live_gain
    assert np.mean(best - published) > best_gain
    assert (best > live - 0.2).all()
