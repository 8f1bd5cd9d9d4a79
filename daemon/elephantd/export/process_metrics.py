"""Metrics of the daemon itself."""

import platform
from collections.abc import Iterable

from prometheus_client import Metric, ProcessCollector
from prometheus_client.registry import Collector

from elephantd import __version__
from elephantd.export.families import Families

DESCRIBED = {"build_info": "The versions of elephantd and Python."}


class DaemonCollector(Collector):
    def __init__(self) -> None:
        self._process = ProcessCollector(registry=None)

    def collect(self) -> Iterable[Metric]:
        families = Families(DESCRIBED)
        versions = {"version": __version__, "python": platform.python_version()}
        families.add("build_info", 1, versions)
        return [*families.filled(), *self._process.collect()]
