"""Save the newest frame: save_exr.py OUT.exr [PUBLISH_ENDPOINT]"""

import sys

from OpenImageIO import ImageBuf

from grrd import subscribe

with subscribe(*sys.argv[2:], timeout=10) as frames:
    frame = frames.receive()
if frame.fault:
    sys.exit(f"The picture is not to be trusted: {frame.fault}")
image = ImageBuf(frame.pixels)
if not image.write(sys.argv[1]):
    sys.exit(image.geterror())
