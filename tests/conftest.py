import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

from grrd.files.sidecars import write_raw
from grrd.model.calibration_file import save_calibration
from grrd.solve.cuda.device import GpuUnusable, find_device
from tests.support import heads
from tests.support.alvium.bench import Alvium, build_producer
from tests.support.cuda_on_cpu import fake_cupy

# The same examples in every run.
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def _test_data(name):
    """It is not part of the repository."""
    named = os.environ.get("GRRD_TEST_DATA")
    folder = Path(named or Path(__file__).parents[2] / "shared") / name
    if not named and not folder.is_dir():
        pytest.skip(f"set GRRD_TEST_DATA to a folder that holds {name}/")
    assert any(folder.glob("*.exr")), f"{folder} holds no test files"
    return folder


@pytest.fixture(scope="session")
def real_scenes():
    return sorted(_test_data("scenes").glob("*.exr"))


@pytest.fixture(scope="session")
def public_files():
    """Other projects' test files, with their expected values in SOURCES.tsv."""
    return _test_data("formats")


@pytest.fixture(scope="session")
def calibration_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("head") / "head.h5"
    save_calibration(heads.head()[1], path)
    return path


@pytest.fixture
def replay(tmp_path, calibration_path):
    """The arguments that replay three frames, and the truth of each."""
    optics, truths = heads.head()[0], {}
    for number in (1, 2, 10):
        truth, counts = heads.photograph(optics, heads.ripples(optics.scene, 2 * number))
        write_raw(tmp_path / f"{number}.npy", counts, optics.shutter, {})
        truths[f"{number}.npy"] = truth
    return ("--calibration", calibration_path, "--camera", f"replay:{tmp_path}"), truths


@pytest.fixture
def sockets():
    """A folder whose path is short enough for sockets."""
    with tempfile.TemporaryDirectory() as folder:
        yield folder


@pytest.fixture(scope="session")
def producer(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cti")
    build_producer(folder)
    return folder


@pytest.fixture
def alvium(producer, tmp_path_factory, monkeypatch):
    """A simulated camera on `heads.filmed()`, and the only one that vmbpy can find."""
    folder = tmp_path_factory.mktemp("alvium")
    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(producer))
    monkeypatch.setenv("GRRD_TEST_ALVIUM", str(folder))
    optics, _, truth = heads.filmed()
    return Alvium(folder, optics.flux(truth))


@pytest.fixture
def filmed_path(tmp_path):
    save_calibration(heads.filmed()[1], tmp_path / "filmed.h5")
    return tmp_path / "filmed.h5"


@pytest.fixture(autouse=True)
def _outside_systemd(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
    for name in ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "JOURNAL_STREAM", "STATE_DIRECTORY"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def fake_gpu(monkeypatch):
    """Puts the stand-in in CuPy's place, and gives its state."""
    fake_cupy.reset()
    for name in ("cupy", "cupyx"):
        monkeypatch.setitem(sys.modules, name, fake_cupy)
    return fake_cupy.state


@pytest.fixture
def real_gpu(request):
    try:
        find_device()
    except GpuUnusable as error:
        # Whoever asks for `-m gpu` must not take a skip for a pass.
        (pytest.fail if request.config.getoption("-m") == "gpu" else pytest.skip)(str(error))


@pytest.fixture(params=["fake_gpu", pytest.param("real_gpu", marks=pytest.mark.gpu)])
def any_gpu(request):
    request.getfixturevalue(request.param)
