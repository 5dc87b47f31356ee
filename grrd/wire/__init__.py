"""What goes over ZeroMQ."""
