import click

from elephantd.cli import options
from elephantd.cli.serving import serve
from elephantd.config.values import Address


@click.command("demo")
@options.listen
def command(listen: Address | None) -> None:
    """Run the daemon on generated traffic. Needs no privileges."""
    from elephantd.demo import site
    from elephantd.monitor import Monitor

    serve(
        lambda: Monitor(lambda: site.config(listen), site.inputs()),
        lambda url: click.echo(f"Open {url} (Ctrl-C stops the demo)"),
    )
