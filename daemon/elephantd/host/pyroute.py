"""The parts of pyroute2 that are used here, without the rest.

Its `__init__` imports all that it has, down to SQLite and a 9P server: 6 MiB that the daemon would
carry for life. So the package is entered without it, and it runs only if someone asks for a name.
"""

import importlib.util
import sys


def _enter_lazily(name: str) -> None:
    if name in sys.modules or not (spec := importlib.util.find_spec(name)):
        return
    package = sys.modules[name] = importlib.util.module_from_spec(spec)

    def initialise(attribute: str) -> object:
        if not spec.loader or importlib.util.find_spec(f"{name}.{attribute}"):
            raise AttributeError(attribute)  # a submodule, which the import system goes on to load
        del package.__getattr__
        spec.loader.exec_module(package)
        return getattr(package, attribute)

    vars(package)["__getattr__"] = initialise


_enter_lazily("pyroute2")

from pyroute2.iproute import IPRoute
from pyroute2.netlink import rtnl
from pyroute2.netlink.exceptions import NetlinkError
from pyroute2.netlink.nfnetlink.nfctsocket import NFCTAttrTuple, NFCTSocket

__all__ = ["IPRoute", "NFCTAttrTuple", "NFCTSocket", "NetlinkError", "rtnl"]
