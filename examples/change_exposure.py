"""Halve the exposure: change_exposure.py [CONTROL_ENDPOINT]"""

import sys

from grrd import request

now = request({"cmd": "get"}, *sys.argv[1:])["values"]
halved = {"t0": now["t0"] / 2, "line_time": now["line_time"] / 2}
reply = request({"cmd": "set", "values": halved}, *sys.argv[1:])
print(f"From frame {reply['seq']} on, the first row gets {reply['values']['t0']:g} s")
