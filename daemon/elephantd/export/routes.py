"""The HTTP routes. Each reads the board in one go, so none sees half of a change."""

from typing import Protocol

import msgspec
from aiohttp import web
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from elephantd.views.board import Board
from elephantd.views.report import Document

_INDEX = """<!doctype html><title>elephantd</title><h1>elephantd</h1>
<p><a href="metrics">Metrics</a> &middot; <a href="api/v1/report">Report</a>"""


class Service(Protocol):
    """What the routes need of a daemon."""

    board: Board
    registry: CollectorRegistry

    async def refresh(self) -> None:
        """Bring the board up to date."""

    def trouble(self) -> str | None:
        """Why the service is not healthy, if it is not."""


class Routes:
    def __init__(self, service: Service) -> None:
        self._service = service

    def table(self) -> list[web.RouteDef]:
        return [
            web.get("/", self.index),
            web.get("/metrics", self.metrics),
            web.get("/api/v1/report", self.report),
            web.get("/-/healthy", self.healthy),
            web.get("/-/ready", self.healthy),  # nothing is served before capture has begun
        ]

    async def index(self, request: web.Request) -> web.Response:
        return web.Response(text=_INDEX, content_type="text/html")

    async def metrics(self, request: web.Request) -> web.Response:
        await self._service.refresh()
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        body = encode(self._service.registry)
        return web.Response(body=body, headers={"Content-Type": content_type})

    async def report(self, request: web.Request) -> web.Response:
        await self._service.refresh()
        reports = self._service.board.reports(request.query.get("view"), request.query.get("input"))
        body = msgspec.json.encode(Document(reports))
        return web.Response(body=body, content_type="application/json")

    async def healthy(self, request: web.Request) -> web.Response:
        trouble = self._service.trouble()
        return web.Response(text=f"{trouble or 'OK'}\n", status=503 if trouble else 200)
