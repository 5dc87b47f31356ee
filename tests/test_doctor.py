import socket
import sys
from types import SimpleNamespace

import pytest

from grrd.daemon.settings import Settings
from grrd.doctor import board
from grrd.doctor.examine import examine
from tests.support.commands import daemon, run

ANYWHERE = "tcp://127.0.0.1:*"


@pytest.fixture
def findings(alvium, filmed_path, tmp_path, monkeypatch):
    (tmp_path / "usbfs").write_text("1000\n")
    monkeypatch.setattr(board, "USBFS_LIMIT", tmp_path / "usbfs")

    def findings(**changes):
        given = {
            "calibration": filmed_path,
            "camera": "vimba",
            "backend": "cpu",
            "publish": ANYWHERE,
            "control": ANYWHERE,
        }
        return {each.subject: each for each in examine(Settings(**given | changes))}

    return findings


def faults(findings):
    return {subject: each.text for subject, each in findings.items() if each.verdict == "fault"}


def test_a_sound_board_has_no_fault(findings):
    found = findings()
    assert set(found) == {"calibration", "ports", "transport", "link", "camera", "usbfs", "groups", "gpu"}
    assert faults(found) == {}
    assert "line time 50.959us" in found["camera"].text


def test_each_fault_comes_with_its_remedy(findings, alvium, tmp_path, monkeypatch):
    alvium.plug(serial="0OTHER", DeviceLinkSpeed=50_000_000)
    (tmp_path / "usbfs").write_text("16\n")
    with socket.create_server(("127.0.0.1", 0)) as occupant:
        found = faults(
            findings(publish=f"tcp://127.0.0.1:{occupant.getsockname()[1]}", control="ipc://@grrd-doctor")
        )
    remedies = {
        "camera": "allow_other_serial",
        "link": "USB 3 cable",
        "usbfs": "write 1000",
        "ports": "--publish",
    }
    assert {
        subject: remedies[subject] for subject, text in found.items() if remedies[subject] in text
    } == remedies

    monkeypatch.setenv("GENICAM_GENTL64_PATH", str(tmp_path))
    found = faults(findings(calibration=tmp_path / "usbfs"))
    assert "install Vimba X" in found["transport"]
    assert "backup" in found["calibration"]


def test_a_missing_gpu_is_a_fault_only_if_it_was_asked_for(findings, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert [findings(backend=name)["gpu"].verdict for name in ("auto", "cuda")] == ["note", "fault"]


def test_a_service_user_outside_the_gpus_groups_is_told_how_to_join(monkeypatch):
    user = SimpleNamespace(pw_name="grrd", pw_uid=900, pw_gid=900)
    groups = [
        SimpleNamespace(gr_name=name, gr_gid=44, gr_mem=[member])
        for name, member in (("video", "grrd"), ("render", ""))
    ]
    monkeypatch.setattr(board, "pwd", SimpleNamespace(getpwall=lambda: [user]))
    monkeypatch.setattr(board, "grp", SimpleNamespace(getgrall=lambda: groups))
    assert "usermod -aG render grrd" in board.check_groups().text


@pytest.mark.slow
def test_a_running_daemon_keeps_its_camera_and_is_asked_instead(alvium, filmed_path, tmp_path):
    alvium.unplug()
    with daemon("--calibration", filmed_path, "--camera", "vimba") as running:
        running.status_when(lambda status: "cable" in status["detail"])
        config = tmp_path / "grrd.toml"
        config.write_text(f'publish = "{running.publish}"\ncontrol = "{running.control}"\nbackend = "cpu"')
        report = run("grrd", "doctor", "--config", config, status=1)
        assert running.ask({"cmd": "status"})["ok"]
    assert "a running grrd holds them" in report
    assert "fault  daemon       no-camera: no camera is connected" in report
