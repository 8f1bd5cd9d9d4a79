"""Reads the host's state through pyroute2, and again whenever netlink says that it changed.

Events only ring a bell and the state is read whole, so an overflow of the event queue, which
loses events, needs no handling of its own.
"""

import asyncio
import contextlib
import errno
import itertools
import logging
import socket
import struct
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from ipaddress import ip_interface
from typing import Any, Self

from elephantd.config.values import host_address
from elephantd.errors import Failure
from elephantd.host.links import Host, Link
from elephantd.host.pyroute import IPRoute, NetlinkError, rtnl

log = logging.getLogger(__name__)

SETTLE = 0.05
"""Seconds to let a burst of events finish."""

_GROUPS = (
    rtnl.RTMGRP_LINK
    | rtnl.RTMGRP_IPV4_IFADDR
    | rtnl.RTMGRP_IPV6_IFADDR
    | rtnl.RTMGRP_IPV4_ROUTE
    | rtnl.RTMGRP_IPV6_ROUTE
)
_EVENT = struct.Struct("=4xH10xxB")  # its type and, in a route, the destination's prefix length
_IFF_UP = 1
_NOARP = 0x40  # the state of multicast and broadcast entries
_UNICAST = 1
_MAIN_TABLE = 254


@contextlib.contextmanager
def routing_socket() -> Iterator[Any]:
    """Blocks, and runs an event loop of its own: call it on a thread that has none."""
    try:
        with IPRoute(groups=0) as netlink:
            yield netlink
    except (OSError, NetlinkError) as error:
        raise Failure(
            f"cannot ask the kernel about its links: {error}. Allow AF_NETLINK."
        ) from None


def read_host() -> Host:
    with routing_socket() as netlink:
        addresses = defaultdict(list)
        for entry in netlink.addr("dump"):
            if entry["family"] in (socket.AF_INET, socket.AF_INET6):
                own = entry.get("local") or entry.get("address")
                addresses[entry["index"]].append(ip_interface((own, entry["prefixlen"])))
        links = tuple(
            Link(
                index=entry["index"],
                name=_text(entry.get("ifname")),
                hardware_type=entry["ifi_type"],
                up=bool(entry["flags"] & _IFF_UP),
                addresses=tuple(addresses[entry["index"]]),
                master=entry.get("master"),
                parent=entry.get("link") if _is_stacked(entry) else None,
                has_xdp=bool(entry.get(("xdp", "prog_id"))),
                is_switch_port=bool(entry.get("phys_switch_id")),
            )
            for entry in netlink.link("dump")
        )
        routes = [
            (route.get("table") != _MAIN_TABLE, family, route.get("priority") or 0, hop.get("oif"))
            for family in (socket.AF_INET, socket.AF_INET6)
            for route in netlink.get_default_routes(family=family, table=None)
            if route["type"] == _UNICAST and route["family"] == family
            for hop in route.get("multipath") or [route]
        ]
    uplinks = dict.fromkeys(route[-1] for route in sorted(r for r in routes if r[-1]))
    return Host(links, tuple(uplinks))


def read_neighbours(limit: int) -> list[tuple[str, str]]:
    """Addresses with their MAC addresses."""
    with routing_socket() as netlink:
        entries = [e for e in itertools.islice(netlink.neigh("dump"), limit) if e.get("lladdr")]
        known = [e for e in entries if e["family"] in (socket.AF_INET, socket.AF_INET6)]
        return [
            (host_address(e.get("dst")), e.get("lladdr")) for e in known if e["state"] != _NOARP
        ]


def _is_stacked(link: Any) -> bool:
    stacked = link.get(("linkinfo", "kind")) in ("vlan", "macvlan", "macvtap", "ipvlan")
    return stacked and link.get("link_netnsid") is None


def _text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode(errors="surrogateescape")


class HostWatch:
    """Listens from the moment that it is entered, so no change falls between it and a reading."""

    def __enter__(self) -> Self:
        self._changed = asyncio.Event()
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.setblocking(False)
        self._socket.bind((0, _GROUPS))
        asyncio.get_running_loop().add_reader(self._socket, self._read_events)
        return self

    def __exit__(self, *_: object) -> None:
        asyncio.get_running_loop().remove_reader(self._socket)
        self._socket.close()

    def ring(self) -> None:
        self._changed.set()

    async def changes(self) -> AsyncIterator[Host]:
        while True:
            await self._changed.wait()
            await asyncio.sleep(SETTLE)
            self._changed.clear()
            try:
                yield await asyncio.to_thread(read_host)
            except Failure as failure:
                log.warning("%s", failure)
                asyncio.get_running_loop().call_later(1, self.ring)

    def _read_events(self) -> None:
        for _ in range(256):
            try:
                event = self._socket.recv(_EVENT.size).ljust(_EVENT.size, b"\0")
            except OSError as error:
                if error.errno != errno.EAGAIN:
                    self._overflowed()
                return
            kind, prefix_length = _EVENT.unpack(event)
            # A router with a full table hears of other routes all day.
            if kind not in (rtnl.RTM_NEWROUTE, rtnl.RTM_DELROUTE) or prefix_length == 0:
                self.ring()

    def _overflowed(self) -> None:
        # libuv stops watching a descriptor that has reported an error.
        loop = asyncio.get_running_loop()
        loop.remove_reader(self._socket)
        loop.call_soon(loop.add_reader, self._socket, self._read_events)
        self.ring()
