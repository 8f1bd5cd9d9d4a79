"""A capture's keys and weights as arrays, for sketches that are not a view's."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from elephantd.capture.frames import FrameSource
from elephantd.clock import FOREVER
from elephantd.config.schema import Capture, View
from elephantd.decode import foreign
from elephantd.decode.decoder import Decoder
from elephantd.decode.networks import locality, private_networks
from elephantd.views.keys import key_format
from elephantd.views.pump import Pause, Pump, Tap
from elephantd.views.recorder import RecorderKernel
from flowsketch import keys, seeds
from flowsketch.tables import Table, allocate

CHUNK = 2**17
"""Updates that each sketch takes in one go: enough to be timed with a warm cache."""


class Recording:
    def __init__(self, key_size: int) -> None:
        self.key_size = key_size
        self.tables = allocate(
            {
                "cells": Table("u1", (CHUNK, keys.stride(key_size))),
                "weights": Table("i8", (CHUNK,)),
                "totals": Table("i8", (3,)),
            }
        )

    def take(self) -> tuple[keys.Encoded, NDArray[np.int64]]:
        count = int(self.tables["totals"][0])
        self.tables["totals"][:] = 0
        return keys.Encoded(self.tables["cells"][:count]), self.tables["weights"][:count]


def updates(
    frames: Iterable[FrameSource], view: View, capture: Capture
) -> Iterator[tuple[keys.Encoded, NDArray[np.int64]]]:
    """Each pair of arrays is overwritten by the next."""
    key = key_format(view)
    recording = Recording(key.size)
    tap = Tap(key.pieces(), key.size, view.weight == "bytes", seeds.hasher(0))
    tap.connect([RecorderKernel(recording)])
    pump = Pump(Decoder(capture.decapsulate, foreign.find_ip))
    pump.locality = locality(capture.local_networks or private_networks())
    pump.connect([tap])
    for source in frames:
        while pump.run(source, -FOREVER, FOREVER) == Pause.CRAMPED:
            yield recording.take()
    yield recording.take()
