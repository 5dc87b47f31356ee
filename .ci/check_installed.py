"""Run a bare `grrd run` from this interpreter's installation, and read it with the README's subscriber."""

import subprocess
import sys
from pathlib import Path

from grrd.solve.cuda.engine import KERNELS
from grrd.solve.cuda.sources import FOLDER, source_of

FRAMES = 12
PATIENCE = 600


def main(subscriber_path: str) -> None:
    assert FOLDER.is_relative_to(sys.prefix), f"{FOLDER} is not the installed copy"
    assert all("__global__" in source_of(name) for name in KERNELS)
    assert (FOLDER.parents[2] / "viewer/page/index.html").exists()
    with subprocess.Popen(
        [sys.executable, "-u", subscriber_path], stdout=subprocess.PIPE, text=True
    ) as subscriber:
        try:
            daemon = [str(Path(sys.executable).with_name("grrd")), "run", f"--frames={FRAMES}"]
            subprocess.run(daemon, check=True, timeout=PATIENCE)
        finally:
            subscriber.terminate()
        frames = subscriber.communicate()[0].splitlines()
    assert len(frames) >= FRAMES // 2, frames
    assert all("(200, 200, 3)" in frame and float(frame.split()[-1]) > 0 for frame in frames), frames
    print(f"The subscriber decoded {len(frames)} frames")


if __name__ == "__main__":
    main(sys.argv[1])
