"""Metrics of the daemon itself."""

import platform
import time
from collections.abc import Iterable

from prometheus_client import Metric, ProcessCollector
from prometheus_client.registry import Collector

from elephantd import __version__
from elephantd.export.families import Families

DESCRIBED = {
    "build_info": "The versions of elephantd and Python.",
    "config_last_reload_successful": "Whether the config in force is the one last read.",
    "config_last_reload_success_timestamp_seconds": "When the config in force was read.",
}


class DaemonCollector(Collector):
    def __init__(self) -> None:
        self._process = ProcessCollector(registry=None)
        self._succeeded, self._loaded_at = True, time.time()

    def note_reload(self, *, succeeded: bool) -> None:
        self._succeeded, self._loaded_at = succeeded, time.time() if succeeded else self._loaded_at

    def collect(self) -> Iterable[Metric]:
        families = Families(DESCRIBED)
        versions = {"version": __version__, "python": platform.python_version()}
        families.add("build_info", 1, versions)
        families.add("config_last_reload_successful", self._succeeded, {})
        families.add("config_last_reload_success_timestamp_seconds", self._loaded_at, {})
        return [*families.filled(), *self._process.collect()]
