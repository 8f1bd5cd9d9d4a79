"""What is known about the addresses in a key: names, networks, and the host behind NAT.

`describe` only reads what is at hand. `refresh` and `learn` block, and do the finding out.
"""

import ipaddress
import logging
import time
from collections.abc import Sequence

from msgspec.structs import replace

from elephantd.config.schema import Config
from elephantd.errors import Failure
from elephantd.host.cache import Cache
from elephantd.host.geography import Geography
from elephantd.host.leases import USUAL_PATH, Leases
from elephantd.host.resolver import Resolver
from elephantd.text import printable
from elephantd.views.keys import Key
from elephantd.views.report import Elephant, Report

log = logging.getLogger(__name__)

MOST_NEIGHBOURS = 16_384
NEIGHBOURS_FRESH = 10.0
MOST_DESCRIBED = 1000

ROLES = {
    role: [f"{role}_{kind}" for kind in ("addr", "net", "mac")]
    for role in ("src", "dst", "local", "remote")
}
"""The key fields that tell who plays each part."""


class Directory:
    """`live` says that the traffic is this host's own, so that its tables are about it."""

    def __init__(self, config: Config, *, live: bool) -> None:
        self._live = live
        self._resolver = Resolver()
        self._conntrack = None
        if live:  # pyroute2 is slow to import
            from elephantd.host.conntrack import Conntrack

            self._conntrack = Conntrack()
        self._macs: Cache[str, str] = Cache(MOST_NEIGHBOURS)
        self._addresses: Cache[str, str] = Cache(MOST_NEIGHBOURS)
        self._neighbours_read = -NEIGHBOURS_FRESH
        self.configure(config)

    def configure(self, config: Config) -> None:
        path = config.host.leases or (USUAL_PATH if self._live else None)
        self._leases, self._geography = Leases(path), Geography(config.host.mmdb)
        self._settings, self._given = config.host, config.names
        self.refresh()
        networks = [ipaddress.ip_network(name) for name in config.names if "/" in name]
        self._prefixes = sorted({(n.prefixlen, n.version) for n in networks}, reverse=True)

    def refresh(self) -> None:
        self._leases.refresh()
        self._geography.refresh()

    def learn(self, keys: Sequence[Key]) -> None:
        """Find out about today's elephants, while their connections and neighbours still exist."""
        self.refresh()
        if self._conntrack and self._settings.conntrack:
            self._conntrack.look_up(keys)
        if self._live and keys and (self._given or self._leases.names):
            self._read_neighbours()
        if self._settings.reverse_dns:
            self._resolver.ask(
                str(value) for key in keys for f, value in key.items() if value and "_addr" in f
            )

    def annotate(self, report: Report) -> Report:
        """What a report already says stands: an address may be another device's by now."""
        described = [self._annotate(e) for e in report.elephants[:MOST_DESCRIBED]]
        return replace(report, elephants=described + report.elephants[MOST_DESCRIBED:])

    def describe(self, key: Key) -> dict[str, str]:
        info = {}
        for role, fields in ROLES.items():
            address, network, mac = (str(key.get(field) or "") for field in fields)
            if name := self._name(address or network) or self._name(mac):
                info[f"{role}_name"] = name
            if where := address or network.partition("/")[0]:
                info |= {f"{role}_{k}": v for k, v in self._geography.facts(where).items()}
        if self._conntrack and (inside := self._conntrack.inside(key)):
            info |= {"inside_addr": inside.addr, "inside_port": str(inside.port)}
            if name := self._name(inside.addr):
                info["inside_name"] = name
        return {label: printable(text) for label, text in info.items()}

    def _annotate(self, elephant: Elephant) -> Elephant:
        info = self.describe(elephant.key) | (elephant.info or {})
        return replace(elephant, info=info) if info else elephant

    def _name(self, who: str) -> str | None:
        """The config's word comes before a device's own, under either of its two addresses."""
        if not who:
            return None
        leases = self._leases
        other = self._macs.get(who) or self._addresses.get(who)
        leased = leases.macs.get(who) or leases.addresses.get(who)
        aliases = [alias for alias in (who, leased, other) if alias]
        for names in (self._given, leases.names):
            if name := next(filter(None, map(names.get, aliases)), None):
                return name
        resolved = self._resolver.name(who) if self._settings.reverse_dns else None
        return self._network_name(who) or resolved

    def _network_name(self, who: str) -> str | None:
        if not self._prefixes:
            return None
        try:
            inner = ipaddress.ip_network(who)
        except ValueError:  # a MAC address
            return None
        fitting = (n for n, version in self._prefixes if version == inner.version)
        outer = (str(inner.supernet(new_prefix=n)) for n in fitting if n <= inner.prefixlen)
        return next(filter(None, map(self._given.get, outer)), None)

    def _read_neighbours(self) -> None:
        if time.monotonic() - self._neighbours_read < NEIGHBOURS_FRESH:
            return
        from elephantd.host.netlink import read_neighbours

        self._neighbours_read = time.monotonic()
        try:
            for address, mac in read_neighbours(MOST_NEIGHBOURS):
                self._macs.put(address, mac)
                if address in self._given:
                    self._addresses.put(mac, address)
        except Failure as failure:
            log.warning("%s", failure)
