import sys

from tests.support.tools import run

SCRIPT = """
import sys
import elephantd.host.conntrack, elephantd.host.doctor
from elephantd.host import pyroute
print("sqlite3" in sys.modules)
from pyroute2 import NDB, IPRoute
print("sqlite3" in sys.modules, IPRoute is pyroute.IPRoute)
"""


def test_the_rest_of_pyroute2_loads_only_when_it_is_asked_for():
    assert run(sys.executable, "-c", SCRIPT).stdout.split() == ["False", "True", "True"]
