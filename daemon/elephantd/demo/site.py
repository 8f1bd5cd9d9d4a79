"""The demo's config and input."""

import contextlib

from elephantd import clock
from elephantd.capture.inputs import Replay
from elephantd.config.schema import Config, View, Web
from elephantd.config.values import Address
from elephantd.demo.traffic import Traffic

WINDOW = 5.0


def config(listen: Address | None) -> Config:
    return Config(
        views={
            "flows": View(window=WINDOW),
            "sources": View(key=("src_addr",), window=WINDOW),
            "destinations": View(key=("dst_addr",), window=WINDOW),
        },
        web=Web(listen=listen) if listen else Web(),
    )


def inputs() -> Replay:
    return Replay([lambda _: contextlib.nullcontext(Traffic(clock.now()))], speed=1, name="demo")
