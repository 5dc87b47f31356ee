"""What a program needs to watch and steer a daemon. docs/client.md is its manual."""

from grrd.client.frame import Frame
from grrd.client.requests import request
from grrd.client.subscriber import Subscriber, subscribe

__all__ = ["Frame", "Subscriber", "request", "subscribe"]
