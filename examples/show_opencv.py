"""Show the preview until a key is pressed: show_opencv.py [PUBLISH_ENDPOINT]. It needs opencv-python."""

import sys

import cv2

from grrd import subscribe

# The timeout ends the program, so that no old picture stays on the screen.
for frame in subscribe(*sys.argv[1:], topic="preview", timeout=3):
    shown = cv2.cvtColor(frame.pixels, cv2.COLOR_RGB2BGR)
    if frame.fault:
        cv2.putText(shown, frame.fault, (8, 24), cv2.FONT_HERSHEY_SIMPLEX, 0.8, (0, 0, 255), 2)
    cv2.imshow("grrd", shown)
    if cv2.waitKey(1) >= 0:
        break
