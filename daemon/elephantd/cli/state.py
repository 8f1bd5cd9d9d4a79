import logging
import sys
import time
from pathlib import Path

import click
from msgspec.structs import replace

from elephantd.cli import options
from elephantd.errors import Failure
from elephantd.export.tables import writer
from elephantd.host.leases import USUAL_PATH
from elephantd.store import reader
from elephantd.views.report import report

log = logging.getLogger(__name__)


@click.command("state")
@click.argument("directory", type=click.Path(readable=False, path_type=Path))
@click.option("--view", metavar="NAME", help="Show only this view.")
@options.config
@options.top
@options.format
def command(
    directory: Path, config_path: str | None, view: str | None, top: int | None, format: str
) -> None:
    """Show what is stored on flash. Safe beside a running daemon.

    A config adds its names to those that were stored, and to those of dnsmasq's leases.
    """
    config = options.load_config(config_path)
    leases = config.host.leases or USUAL_PATH
    annotate = options.annotator(replace(config, host=replace(config.host, leases=leases)))
    stored = _read(directory)
    for path in stored.damaged:
        log.warning("%s is damaged; this is what is intact", path)
    if not stored.segments:
        log.info("nothing is stored in %s", directory)
    reports = [closed.read(top) for closed in stored.contents.closed.values()]
    reports += [report(window, top) for window in stored.windows.values()]
    reports = [each for each in reports if view in (None, each.view)]
    reports.sort(key=lambda each: (each.view, each.input, not each.closed, each.start))
    fields = [field for each in reports for e in each.elephants[:1] for field in e.key]
    with writer(format, sys.stdout, fields) as output:
        for each in reports:
            output.write(annotate(each))


def _read(directory: Path) -> reader.Stored:
    """A page that the daemon is writing just now can look damaged, but not for long."""
    try:
        for _ in range(3):
            stored = reader.read(directory)
            if stored.current or not stored.segments:
                break
            time.sleep(0.05)
    except OSError as error:
        raise Failure(
            f"{error.filename}: {str(error.strerror).lower()}. Name the daemon's nvm.directory, "
            "as its user or as root."
        ) from None
    return stored
