import msgpack
import numpy as np
import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.subscribe(b"hdr\0")
socket.connect("tcp://127.0.0.1:5570")
while True:
    frame = msgpack.unpackb(socket.recv().partition(b"\0")[2])
    data = np.frombuffer(frame["data"], frame["dtype"]).reshape(frame["shape"])
    radiance = data.astype(np.float32) * frame["scale"]
    print(frame["seq"], radiance.shape, radiance.max(), flush=True)
