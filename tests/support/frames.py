"""One packet, under every link header and in every tunnel that the decoder knows."""

import struct

from scapy.contrib.erspan import ERSPAN_II, ERSPAN_III, ERSPAN_PlatformSpecific
from scapy.contrib.geneve import GENEVE
from scapy.contrib.gtp import GTP_U_Header, GTPPDUSessionContainer
from scapy.contrib.mpls import MPLS
from scapy.layers.dot11 import Dot11, Dot11QoS, RadioTap
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import (
    IPv6,
)
from scapy.layers.l2 import (
    GRE,
    LLC,
    SNAP,
    CookedLinux,
    CookedLinuxV2,
    Dot1AD,
    Dot1Q,
    Dot3,
    Ether,
)
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.vxlan import VXLAN

A, B, C = "02:00:00:00:00:0a", "02:00:00:00:00:0b", "02:00:00:00:00:0c"
ETHER = Ether(src=A, dst=B)
V4 = IP(src="10.0.0.1", dst="192.0.2.1")
V6 = IPv6(src="fd00::1", dst="2001:db8::1")
INNER = V4 / UDP(sport=1000, dport=53) / bytes(72)
FLOW = ("10.0.0.1", "192.0.2.1", 17, 1000, 53)
WIFI = Dot11(type=2, subtype=8, FCfield=1, addr1=C, addr2=A, addr3=B) / Dot11QoS() / LLC() / SNAP()

LINKS = {
    "ethernet": (1, ETHER / INNER),
    "padded": (1, bytes(ETHER / INNER) + bytes(20)),
    "qinq": (1, ETHER / Dot1AD(vlan=5) / Dot1Q(vlan=6) / INNER),
    "snap": (1, Dot3(src=A, dst=B) / LLC() / SNAP() / INNER),
    "mpls": (1, ETHER / MPLS(s=0) / MPLS() / INNER),
    "pseudowire": (1, bytes(ETHER / MPLS()) + bytes(4) + bytes(ETHER / INNER)),
    "pppoe": (1, ETHER / Dot1Q() / PPPoE() / PPP(proto=0x21) / INNER),
    "ppp": (9, b"\xff\x03\x00\x21" + bytes(INNER)),
    "compressed ppp": (9, b"\x21" + bytes(INNER)),
    "cisco hdlc": (104, b"\x0f\x00\x08\x00" + bytes(INNER)),
    "sll": (113, CookedLinux() / INNER),
    "sll2": (276, CookedLinuxV2() / INNER),
    "nflog": (239, b"\2\0\0\0" + struct.pack("<HH4xHH", 5, 10, 104, 9) + bytes(INNER)),
    "big-endian nflog": (239, b"\2\0\0\0" + struct.pack(">HH4xHH", 5, 10, 104, 9) + bytes(INNER)),
    "null": (0, b"\2\0\0\0" + bytes(INNER)),
    "loop": (108, b"\0\0\0\2" + bytes(INNER)),
    "raw": (101, INNER),
    "ipv4": (228, INNER),
    "802.11": (105, WIFI / INNER),
    "radiotap": (127, RadioTap(present="TSFT+Flags") / WIFI / INNER),
    "ppi": (192, struct.pack("<HHI", 0, 8, 105) + bytes(WIFI / INNER)),
}

OUTER = ETHER / IP(src="198.51.100.1", dst="198.51.100.2")
TUNNELS = {
    "ip in ip": OUTER / INNER,
    "ip in ipv6": ETHER / V6 / INNER,
    "gre": OUTER / GRE(chksum_present=1, key_present=1, seqnum_present=1) / INNER,
    "gre in gre": OUTER / GRE() / V6 / GRE() / INNER,
    "erspan 1": OUTER / GRE(proto=0x88BE) / ETHER / INNER,
    "erspan 2": OUTER / GRE(seqnum_present=1) / ERSPAN_II() / ETHER / INNER,
    "erspan 3": OUTER / GRE() / ERSPAN_III(o=1) / ERSPAN_PlatformSpecific() / ETHER / INNER,
    "vxlan": OUTER / UDP(sport=9, dport=4789) / VXLAN(flags=8) / ETHER / INNER,
    "geneve": OUTER / UDP(sport=9, dport=6081) / GENEVE(proto=0x6558) / ETHER / INNER,
    "gtp": OUTER / UDP(sport=9, dport=2152) / GTP_U_Header(gtp_type=255) / INNER,
    "gtp extension": OUTER
    / UDP(sport=2152, dport=2152)
    / GTP_U_Header(gtp_type=255, E=1, next_ex=0x85)
    / GTPPDUSessionContainer()
    / INNER,
}

SAMPLES = [(link, bytes(p)) for link, p in [*LINKS.values(), *((1, p) for p in TUNNELS.values())]]
