import sys
from typing import Any

import click
from msgspec.structs import replace

from elephantd import analysis
from elephantd.cli import options
from elephantd.config import values
from elephantd.config.schema import View
from elephantd.export.tables import writer
from elephantd.views.algorithms import ALGORITHMS
from elephantd.views.report import report
from flowsketch.seeds import check_seed


@click.command("analyze")
@options.files
@options.config
@options.key
@options.weight
@click.option(
    "--algorithm",
    type=options.Parsed("NAME", values.choice("algorithm", ALGORITHMS)),
    help=f"One of {', '.join(ALGORITHMS)}.  [default: count_sketch]",
)
@options.memory()
@options.top
@click.option(
    "--window",
    type=options.Parsed("DURATION", values.window),
    help="Report each 60s, 5m, hour, day... on its own.  [default: all input as one]",
)
@options.packet_filter
@options.decapsulate
@options.seed
@options.format
def command(
    files: tuple[str, ...],
    config_path: str | None,
    top: int | None,
    window: float | str | None,
    expression: str | None,
    decapsulate: bool | None,
    seed: int | None,
    format: str,
    **view_options: Any,
) -> None:
    """List the elephants in capture files.

    Files are pcap or pcapng, plain or compressed with gzip, zstd or xz; - is standard input.
    Options apply to every view of the config, or else to the one view, flows.
    """
    config = options.reading(options.load_config(config_path), expression, decapsulate, seed)
    views = {
        name: options.with_options(
            view,
            window=window,
            month_starts=view.month_starts if window == "month" else 1,
            **options.given(**view_options),
        )
        for name, view in (config.views or {"flows": View()}).items()
    }
    config, seed = replace(config, views=views), check_seed(config.seed)
    annotate = options.annotator(config)
    fields = [field for view in views.values() for field in view.key]
    with (
        analysis.Captures(files, config.capture.filter) as captures,
        writer(format, sys.stdout, fields) as output,
    ):
        name = analysis.input_name(files)
        meter = analysis.analyze(
            captures, name, config, seed, lambda w: output.write(annotate(report(w, top)))
        )
    analysis.tell_skipped(meter)
    captures.check_complete()
