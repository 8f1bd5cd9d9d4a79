"""An AF_PACKET socket with its receive ring, as packet(7) describes them."""

import contextlib
import ctypes
import errno
import mmap
import socket
import struct

from elephantd.capture.filters import RAW_IP, RETURN, Filter, Instruction, assemble
from elephantd.capture.ring import Ring
from elephantd.config.schema import Capture
from elephantd.errors import Failure
from elephantd.host.links import Link

BLOCK_SIZES = 128 * 1024, 1024 * 1024
"""The least and the most. Each block wakes the reader, whose caches have gone cold: with small
blocks that costs more than the counting. With few, though, a slow link soon fills the ring."""

FEWEST_BLOCKS = 8
BLOCK_TIMEOUT_MS = 80
"""The kernel hands over a block when it is full, or at the latest after twice this time."""

SNAPSHOT = 192  # Ethernet, QinQ, PPPoE, IPv6 with 100 bytes of extensions, and TCP
TUNNEL_SNAPSHOT = 384

_SOL_PACKET = 263
_ADD_MEMBERSHIP, _RX_RING, _STATISTICS, _VERSION, _VNET_HDR, _FANOUT = 1, 5, 6, 10, 15, 18
_BY_FLOW, _NEW_GROUP = 0, 0x2000 << 16
_TPACKET_V3 = 2
_PROMISCUOUS = 1
_SO_ATTACH_FILTER = 26
_ETH_P_ALL = 3

# Link types by ARPHRD number. Every other device is read from its network header on.
_LINK_TYPES = {1: 1, 772: 1, 801: 105, 802: 119, 803: 127}

_LOAD_PACKET_TYPE = Instruction(0x20, 0, 0, -0x1000 + 4 & 0xFFFFFFFF)
_NETWORK_OFFSET = -0x100000


class Fanout:
    """Sockets on one link, among which the kernel deals the packets by flow."""

    def __init__(self) -> None:
        self._group: int | None = None

    def join(self, member: socket.socket) -> None:
        group = _NEW_GROUP if self._group is None else self._group
        member.setsockopt(_SOL_PACKET, _FANOUT, group | _BY_FLOW << 16)
        self._group = member.getsockopt(_SOL_PACKET, _FANOUT) & 0xFFFF


class PacketSocket:
    def __init__(
        self,
        link: Link,
        settings: Capture,
        packet_filter: Filter | None,
        doorbell: int,
        fanout: Fanout | None = None,
    ) -> None:
        self.link, self._settings, self._fanout = link, settings, fanout
        self._link_type = _LINK_TYPES.get(link.hardware_type)
        self._socket = open_unbound(link.name)
        try:
            self.ring = self._open_ring(packet_filter, doorbell)
        except BaseException as error:
            self._socket.close()
            if isinstance(error, OSError):
                raise _refusal(link.name, error) from None
            raise

    def suits(self, link: Link, settings: Capture) -> bool:
        same = ("filter", "promiscuous", "decapsulate", "buffer")
        # The kernel unbinds a socket for good when its link is deleted.
        return (
            link.index == self.link.index
            and self._socket.getsockname()[0] == link.name
            and all(getattr(settings, key) == getattr(self._settings, key) for key in same)
        )

    def take_drops(self) -> int:
        """Frames that found the ring full since the last call."""
        self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # left by a link going down
        statistics = self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 12)
        return int(struct.unpack("III", statistics)[1])

    def stop_receiving(self) -> None:
        """What is in the ring can still be read."""
        self._attach([Instruction(RETURN, 0, 0, 0)])

    def close(self) -> None:
        """The ring is unmapped when the last reference to it goes."""
        self._socket.close()

    def _open_ring(self, packet_filter: Filter | None, doorbell: int) -> Ring:
        settings = self._settings
        self.stop_receiving()  # until it is in its group, it would see the others' packets too
        self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V3)
        has_offload_header = False
        with contextlib.suppress(OSError):  # without it, a coalesced frame counts as one packet
            self._socket.setsockopt(_SOL_PACKET, _VNET_HDR, 1)
            has_offload_header = True
        size = _block_size(settings.buffer)
        blocks = settings.buffer // size
        request = struct.pack("7I", size, blocks, size, blocks, BLOCK_TIMEOUT_MS, 0, 0)
        self._socket.setsockopt(_SOL_PACKET, _RX_RING, request)
        memory = mmap.mmap(self._socket.fileno(), blocks * size)
        self._socket.bind((self.link.name, _ETH_P_ALL))
        if self._fanout:
            self._fanout.join(self._socket)
        self.set_filter(packet_filter)
        if settings.promiscuous:
            membership = struct.pack("iHH8x", self.link.index, _PROMISCUOUS, 0)
            self._socket.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, membership)
        number = self._socket.fileno()
        return Ring(memory, size, number, doorbell, self._link_type, has_offload_header)

    def set_filter(self, packet_filter: Filter | None) -> None:
        """A filter's result is the number of bytes to copy, so every socket has one."""
        link_type = self._link_type
        snapshot = TUNNEL_SNAPSHOT if self._settings.decapsulate else SNAPSHOT
        if packet_filter is None:
            program = [Instruction(RETURN, 0, 0, snapshot)]
        elif link_type is None:
            program = [_from_network_header(s) for s in packet_filter.compile(RAW_IP, snapshot)]
        else:
            program = packet_filter.compile_for(self.link.name, link_type, snapshot)
        if self.link.is_loopback:  # where each packet passes twice, leaving and arriving
            unless_outgoing = Instruction(0x15, 0, 1, socket.PACKET_OUTGOING)
            program[:0] = [_LOAD_PACKET_TYPE, unless_outgoing, Instruction(RETURN, 0, 0, 0)]
        self._attach(program)

    def _attach(self, program: list[Instruction]) -> None:
        code = assemble(program)
        request = struct.pack("HP", len(program), ctypes.addressof(code))
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, request)


def _block_size(buffer: int) -> int:
    """A power of two, since the kernel would round any other size up to one."""
    least, most = BLOCK_SIZES
    return min(max(1 << (buffer // FEWEST_BLOCKS).bit_length() - 1, least), most)


def _from_network_header(step: Instruction) -> Instruction:
    """Make a load count from the IP header, whatever link header the device puts before it."""
    is_load, mode = step.code & 0x07 <= 1, step.code & 0xE0
    if is_load and mode in (0x20, 0x40, 0xA0):  # absolute, indexed, header length
        return step._replace(operand=step.operand + _NETWORK_OFFSET & 0xFFFFFFFF)
    return step


def open_unbound(name: str) -> socket.socket:
    """Protocol 0 receives nothing until the socket is bound, with its filter in place."""
    try:
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except OSError as error:
        raise _refusal(name, error) from None


def _refusal(name: str, error: OSError) -> Failure:
    remedies = {
        errno.EPERM: "permission denied. Run as root or grant CAP_NET_RAW.",
        errno.EACCES: "permission denied. Run as root or grant CAP_NET_RAW.",
        errno.EAFNOSUPPORT: "packet sockets are not available. Load the af_packet module.",
        errno.ENOMEM: "no kernel memory for the ring or filter. Lower capture.buffer.",
    }
    fallback = f"cannot capture: {error.strerror}. Check the link with 'ip link', and the filter."
    return Failure(f"{name}: {remedies.get(error.errno or 0, fallback)}")
