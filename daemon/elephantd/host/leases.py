"""Device names from dnsmasq's lease file."""

import contextlib
import logging
from pathlib import Path

from elephantd.config import values
from elephantd.files import read_limited, version_of

log = logging.getLogger(__name__)

USUAL_PATH = "/var/lib/misc/dnsmasq.leases"
MAX_SIZE = 4 * 2**20
MAX_NAME = 100


class Leases:
    def __init__(self, path: str | None) -> None:
        self._path = path
        self._version: object = ()
        self.names: dict[str, str] = {}
        """By MAC address and by IP address."""
        self.macs: dict[str, str] = {}
        self.addresses: dict[str, str] = {}

    def refresh(self) -> None:
        """dnsmasq rewrites the file in place. A half-written one just names fewer devices."""
        if not self._path or (version := version_of(Path(self._path))) == self._version:
            return
        self._version = version
        try:
            data = read_limited(self._path, MAX_SIZE)
        except OSError as error:
            data = b""
            if self._path != USUAL_PATH:
                log.warning("no names from %s: %s", self._path, str(error.strerror).lower())
        if len(data) > MAX_SIZE:
            log.warning(
                "%s is larger than the limit of 4 MiB; later leases name no one", self._path
            )
        names: dict[str, str] = {}
        macs = {}
        for line in data.decode(errors="replace").split("\n")[:-1]:
            # The expiry, the MAC address (in IPv6, a number), the address, the name, the client.
            fields = line.split(" ", 3)
            if len(fields) < 4 or not fields[0].isdecimal():
                continue
            with contextlib.suppress(ValueError):
                address = values.host_address(fields[2])
                name = fields[3].rsplit(" ", 1)[0][:MAX_NAME]
                owners = [address]
                if not fields[1].isdecimal():
                    macs[address] = values.mac(fields[1])
                    owners.append(macs[address])
                names |= dict.fromkeys(owners if name.strip("* ") else (), name)
        self.names, self.macs = names, macs
        self.addresses = {mac: address for address, mac in macs.items()}
