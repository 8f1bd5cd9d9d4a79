"""tcpdump filter expressions, compiled to BPF by libpcap through Scapy's bindings."""

import ctypes
import functools
import logging
import struct
from types import ModuleType
from typing import Any, NamedTuple

from elephantd.errors import BadUsage, Failure
from elephantd.text import quoted

log = logging.getLogger(__name__)

ETHERNET, RAW_IP = 1, 101
_DLT_RAW = 12  # what libpcap calls RAW_IP inside a program
_UNKNOWN_NETMASK = 0xFFFFFFFF


class Instruction(NamedTuple):
    code: int
    if_true: int
    if_false: int
    operand: int


INSTRUCTION = struct.Struct("HBBI")
RETURN = 0x06


def assemble(program: list[Instruction]) -> ctypes.Array[ctypes.c_char]:
    return ctypes.create_string_buffer(b"".join(INSTRUCTION.pack(*step) for step in program))


class FilterError(BadUsage):
    def __init__(self, expression: str, cause: str) -> None:
        super().__init__(
            f"bad filter {quoted(expression)}: {cause}. 'man pcap-filter' gives the syntax."
        )
        self.cause = cause


class Filter:
    def __init__(self, expression: str) -> None:
        """Fails if the expression is right for no common link type."""
        self.expression = expression
        self._programs: dict[int, ctypes.Array[ctypes.c_char]] = {}
        errors = []
        for link_type in (ETHERNET, 113, 127):  # also Linux cooked, and 802.11 with radiotap
            try:
                self.compile(link_type)
                return
            except FilterError as error:
                errors.append(error)
        if "live capture" not in errors[0].cause and "savefiles" not in errors[0].cause:
            raise errors[0]

    def compile(self, link_type: int, snapshot: int = 262144) -> list[Instruction]:
        pcap = _libpcap()
        handle = pcap.pcap_open_dead(_DLT_RAW if link_type == RAW_IP else link_type, snapshot)
        return self._compile_on(handle)

    def compile_for(self, interface: str, link_type: int, snapshot: int) -> list[Instruction]:
        """As tcpdump would on this interface: `vlan` sees tags that the kernel has stripped."""
        pcap = _libpcap()
        if link_type == ETHERNET:
            message = ctypes.create_string_buffer(pcap.PCAP_ERRBUF_SIZE)
            if handle := pcap.pcap_create(interface.encode(errors="surrogateescape"), message):
                pcap.pcap_set_snaplen(handle, snapshot)
                if pcap.pcap_activate(handle) >= 0:
                    return self._compile_on(handle)
                pcap.pcap_close(handle)
        return self.compile(link_type, snapshot)

    def for_file(self, link_type: int, name: str) -> tuple[int, int]:
        """The addresses of libpcap's interpreter and of a program that lives as long as we do."""
        if link_type not in self._programs:
            try:
                program = self.compile(link_type)
            except FilterError as error:
                if "data link type" not in error.cause and "not implemented" not in error.cause:
                    raise FilterError(self.expression, f"{error.cause}, in {name}") from None
                log.warning("%s: frames of link type %d match no filter", name, link_type)
                program = [Instruction(RETURN, 0, 0, 0)]
            self._programs[link_type] = assemble(program)
        interpreter = ctypes.cast(_libpcap()._lib.bpf_filter, ctypes.c_void_p).value
        return interpreter or 0, ctypes.addressof(self._programs[link_type])

    def _compile_on(self, handle: Any) -> list[Instruction]:
        pcap = _libpcap()
        program = pcap.bpf_program()
        text = self.expression.encode(errors="replace")
        try:
            if pcap.pcap_compile(handle, ctypes.byref(program), text, 1, _UNKNOWN_NETMASK) < 0:
                cause = ctypes.string_at(pcap.pcap_geterr(handle)).decode(errors="replace")
                raise FilterError(self.expression, cause)
            code = ctypes.string_at(program.bf_insns, program.bf_len * INSTRUCTION.size)
            pcap.pcap_freecode(ctypes.byref(program))
        finally:
            pcap.pcap_close(handle)
        return [Instruction(*fields) for fields in INSTRUCTION.iter_unpack(code)]


@functools.cache
def _libpcap() -> ModuleType:
    try:
        from scapy.libs import winpcapy
    except OSError:
        raise Failure(
            "a filter needs libpcap, which is not installed. On Debian: apt install libpcap0.8"
        ) from None
    module: ModuleType = winpcapy
    return module


def optional_filter(expression: str | None) -> Filter | None:
    return Filter(expression) if expression else None
