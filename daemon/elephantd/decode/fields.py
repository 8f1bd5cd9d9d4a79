"""The fields that a key can have: where each lies in the packet record, and how it reads."""

import socket
import struct
from collections.abc import Callable
from typing import NamedTuple

Value = str | int | None

DIRECTIONS = ("transit", "download", "upload", "internal")


def address_text(raw: bytes) -> str | None:
    if raw[0] == 4:
        return socket.inet_ntop(socket.AF_INET, raw[1:5])
    if not raw[0]:
        return None
    text = socket.inet_ntop(socket.AF_INET6, raw[1:])
    if "." in text:  # C libraries differ on when they end with IPv4, and a label must not
        text = text[: text.rindex(":") + 1] + "{:x}:{:x}".format(*struct.unpack(">HH", raw[13:]))
    return text


def _mac(raw: bytes) -> str | None:
    return raw.hex(":") if any(raw) else None


def _direction(raw: bytes) -> str:
    return DIRECTIONS[raw[0] % len(DIRECTIONS)]


class Field(NamedTuple):
    offset: int
    size: int
    read: Callable[[bytes], Value]


FIELDS = {
    "src_addr": Field(0, 17, address_text),
    "dst_addr": Field(17, 17, address_text),
    "src_net": Field(0, 17, address_text),
    "dst_net": Field(17, 17, address_text),
    "protocol": Field(34, 1, int.from_bytes),
    "src_port": Field(35, 2, int.from_bytes),
    "dst_port": Field(37, 2, int.from_bytes),
    "dscp": Field(39, 1, int.from_bytes),
    "vlan": Field(40, 2, int.from_bytes),
    "dst_mac": Field(42, 6, _mac),
    "src_mac": Field(48, 6, _mac),
    "direction": Field(54, 1, _direction),
    "local_mac": Field(55, 6, _mac),
    "local_addr": Field(61, 17, address_text),
    "remote_addr": Field(78, 17, address_text),
}

NETWORK_FIELDS = frozenset({"src_net", "dst_net"})
LOCALITY_FIELDS = frozenset({"direction", "local_mac", "local_addr", "remote_addr"})
