"""The host's links, addresses and default routes at one moment."""

import fnmatch
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import IPv4Interface, IPv6Interface, ip_network

from elephantd.decode.networks import Network

_ARPHRD_LOOPBACK = 772


@dataclass(frozen=True)
class Link:
    index: int
    name: str
    hardware_type: int
    """An ARPHRD number."""
    up: bool
    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()
    master: int | None = None
    """The index of its bridge or bond."""
    parent: int | None = None
    """The index of the link that a VLAN or macvlan lies on."""
    has_xdp: bool = False
    is_switch_port: bool = False

    @property
    def is_loopback(self) -> bool:
        return self.hardware_type == _ARPHRD_LOOPBACK


@dataclass(frozen=True)
class Host:
    links: tuple[Link, ...]
    uplinks: tuple[int, ...]
    """The indexes of the links with a default route, the preferred one first."""

    def select(self, patterns: Sequence[str]) -> list[Link]:
        """The links that `capture.interfaces` names."""
        if not patterns:
            return [link for link in self.links if link.index in self.uplinks[:1]]
        return [link for link in self.links if any(matches(link, p) for p in patterns)]

    def missing(self, patterns: Sequence[str]) -> list[str]:
        return [p for p in patterns if not any(matches(link, p) for link in self.links)]

    def local_networks(self) -> set[Network]:
        """The host's own addresses, and the prefixes of links without a default route."""
        return {
            ip_network(address.ip) if link.index in self.uplinks else address.network
            for link in self.links
            for address in link.addresses
        }

    @property
    def names(self) -> str:
        names = [link.name for link in self.links]
        return ", ".join(names[:40]) + (f" and {len(names) - 40} more" if names[40:] else "")


def is_pattern(name: str) -> bool:
    return name == "any" or any(character in name for character in "*?[")


def matches(link: Link, pattern: str) -> bool:
    return not link.is_loopback if pattern == "any" else fnmatch.fnmatchcase(link.name, pattern)
