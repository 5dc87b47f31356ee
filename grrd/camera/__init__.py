"""Sources of raw frames, behind one interface."""
