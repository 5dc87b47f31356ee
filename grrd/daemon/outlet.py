"""Turns a solved frame into the messages that someone listens to."""

import time

from grrd.arrays import Picture
from grrd.daemon.job import Job
from grrd.files.encoding import as_jpeg
from grrd.model.tone import SteadyLevels, tone_map
from grrd.wire.messages import counts_fields, picture_fields
from grrd.wire.publisher import Publisher


class Outlet:
    def __init__(self, publisher: Publisher) -> None:
        self._publisher, self._levels = publisher, SteadyLevels()

    def send(self, job: Job, solved: Picture) -> None:
        publisher, settings, sensor = self._publisher, job.head.settings, job.head.sensor
        picture = settings.look.applied(solved)
        pixels = picture_fields(picture, settings.dtype)
        job.ends("encode")
        facts = job.facts() | {
            "period": max(job.head.least_interval(job.frame.shutter), job.timings["solve"])
        }
        picture_facts = facts | settings.look.facts()
        publisher.send("hdr", picture_facts | pixels)
        if publisher.is_heard("preview"):
            jpeg = as_jpeg(tone_map(picture, self._levels.update(picture, time.monotonic())))
            publisher.send("preview", picture_facts | {"jpeg": jpeg})
        if publisher.is_heard("raw"):
            layout = {"cfa": sensor.cfa.value, "bits": sensor.bits}
            publisher.send("raw", facts | layout | counts_fields(job.frame.counts))
