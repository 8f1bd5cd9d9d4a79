"""The listening socket and the HTTP server behind it."""

import contextlib
import errno
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from elephantd.config.values import Address
from elephantd.errors import Failure
from elephantd.export.routes import Routes, Service


def listen(address: Address) -> socket.socket:
    try:
        if not address.host:
            both = socket.has_dualstack_ipv6()
            family = socket.AF_INET6 if both else socket.AF_INET
            return socket.create_server(("", address.port), family=family, dualstack_ipv6=both)
        family, *_, resolved = min(socket.getaddrinfo(*address, type=socket.SOCK_STREAM))
        return socket.create_server(resolved, family=family)
    except OSError as error:
        causes = {
            errno.EADDRINUSE: "the port is already in use. Stop what uses it, or choose",
            errno.EACCES: "permission denied. Ports below 1024 need root, so choose",
            errno.EADDRNOTAVAIL: "this host has no such address. Choose",
        }
        cause = causes.get(error.errno or 0, f"{error.strerror}. Choose")
        raise Failure(
            f"cannot listen on {address}: {cause} another with --listen or web.listen."
        ) from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{Address('localhost' if host in ('0.0.0.0', '::') else host, port)}/"


@contextlib.asynccontextmanager
async def serve(service: Service, listener: socket.socket) -> AsyncIterator[None]:
    application = web.Application()
    application.add_routes(Routes(service).table())
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.SockSite(runner, listener).start()
        yield
    finally:
        await runner.cleanup()
