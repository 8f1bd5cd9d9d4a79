from functools import partial
from typing import TYPE_CHECKING

import click
from msgspec.structs import replace

from elephantd.cli import options
from elephantd.cli.serving import serve
from elephantd.config import values
from elephantd.config.schema import DAEMON_VIEWS, Config
from elephantd.config.values import Address
from elephantd.errors import BadUsage

if TYPE_CHECKING:
    from elephantd.monitor import Monitor


def _speed(text: str) -> float | str:
    return "max" if text.lower() == "max" else values.real(1e-3, 1e9)(text.lower().rstrip("x"))


@click.command("run")
@options.config
@options.interfaces
@options.listen
@click.option(
    "--replay",
    multiple=True,
    metavar="FILE",
    type=click.Path(readable=False),
    help="Read this capture, not an interface; may be repeated.",
)
@click.option(
    "--speed",
    type=options.Parsed("N|max", _speed),
    metavar="N|max",
    help="Replay at N times real time.  [default: 1]",
)
@click.option("--once", is_flag=True, help="Exit at the end of the replay.")
def command(
    config_path: str | None,
    interfaces: tuple[str, ...],
    listen: Address | None,
    replay: tuple[str, ...],
    speed: float | str | None,
    once: bool,
) -> None:
    """Measure traffic and serve the results to Prometheus."""
    if replay and interfaces:
        raise click.UsageError("give --replay or --interface, not both")
    if not replay and (once or speed):
        raise click.UsageError("--speed and --once go with --replay")

    def load() -> Config:
        config = options.load_config(config_path)
        for name, view in config.views.items():
            if view.algorithm == "exact" and view.memory is None and not replay:
                raise BadUsage(
                    f"views.{name}: exact grows with the traffic, and is meant for files. "
                    "Use a sketch, or cap it with memory."
                )
        return replace(
            config,
            views=config.views or DAEMON_VIEWS,
            capture=replace(config.capture, interfaces=interfaces or config.capture.interfaces),
            web=replace(config.web, **options.given(listen=listen)),
        )

    def make() -> "Monitor":
        from elephantd.capture.inputs import Replay
        from elephantd.capture.streams import FileStream, size_of
        from elephantd.monitor import Monitor

        if not replay:
            from elephantd.capture.interfaces import Interfaces

            return Monitor(load, Interfaces(required=interfaces))
        for path in replay:
            size_of(path)
        openers = [partial(FileStream, path) for path in replay]
        return Monitor(
            load, Replay(openers, None if isinstance(speed, str) else speed or 1.0, once)
        )

    serve(make)
