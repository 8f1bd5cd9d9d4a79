import pytest

from tests.support.tools import need


@pytest.fixture
def gateway(network):
    """A client at 10.1.0.2, a router that masquerades on wan, and a server at 10.2.0.2."""
    need("nft")
    client, router, server = network.host(), network.host(), network.host()
    network.join(router, "lan", client, "eth0", "10.1.0")
    network.join(router, "wan", server, "eth0", "10.2.0")
    client.ip("route add default via 10.1.0.1")
    router.ip("route add default via 10.2.0.2")
    router.sysctl("net/ipv4/ip_forward", 1)
    rules = """
        table ip nat {
            chain out { type nat hook postrouting priority 100; oifname "wan" masquerade; }
            chain in { type nat hook prerouting priority -100; udp dport 8000 dnat to 10.1.0.2:80; }
        }
    """
    router.run("nft", "-f", "-", input=rules)
    return client, router, server
