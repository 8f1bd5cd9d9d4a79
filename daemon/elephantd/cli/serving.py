"""Runs a daemon on uvloop. Its imports are deferred, so that `--help` does not pay for them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from elephantd import logs
from elephantd.config.schema import Config

if TYPE_CHECKING:
    from elephantd.capture.inputs import Inputs


def serve(config: Config, inputs: "Inputs", announce: Callable[[str], None] | None = None) -> None:
    import uvloop

    from elephantd.service import Daemon

    logs.set_up(limited=True)
    uvloop.run(Daemon(config, inputs, announce).run())
