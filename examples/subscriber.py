from grrd import subscribe

for frame in subscribe():
    print(frame.seq, frame.pixels.shape, frame.pixels.max())
