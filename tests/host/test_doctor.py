import json
import os
import signal

from elephantd import clock
from elephantd.config.schema import Config
from elephantd.host.doctor import Doctor
from elephantd.host.links import Host
from tests.support.packets import frame, saved
from tests.support.tools import ELEPHANTD, eventually


def findings(host, *arguments, prefix=()):
    result = host.run(*prefix, ELEPHANTD, "doctor", "--format=json", *arguments, check=False)
    assert result.stderr == ""
    found = json.loads(result.stdout)["findings"]
    assert result.returncode == bool(found)
    assert all(finding["remedy"].endswith(".") for finding in found)
    return {finding["check"]: finding["problem"] for finding in found}


def test_the_inside_of_a_gateway_is_healthy_and_its_outside_has_nat(gateway):
    _, router, _ = gateway
    assert findings(router, "-i", "lan") == {}
    assert router.run(ELEPHANTD, "doctor", "-i", "lan").stdout.count("ok  ") == len(Doctor.CHECKS)
    assert list(findings(router)) == ["nat"]


def test_each_trouble_is_found(network, tmp_path):
    router, _ = network.pair()
    router.ip("link add br0 type bridge", "link set eth0 master br0", "link set br0 up")
    config = b"""
        capture: {interfaces: [br0, eth0, ppp0]}
        views: {v: {persist: true}}
        nvm: {directory: /dev/shm/elephantd}
    """
    # This kernel may have no flowtables, so nft's answer is given.
    table = {"flowtable": {"name": "fast", "dev": ["eth0"], "flags": "offload"}}
    saved(
        tmp_path / "nft", f"#!/bin/sh\necho '{json.dumps({'nftables': [table]})}'".encode()
    ).chmod(0o755)
    prefix = "env", f"PATH={tmp_path}:{os.environ['PATH']}", "setpriv", "--bounding-set=-net_raw"
    found = findings(router, "-c", saved(tmp_path / "c.yaml", config), prefix=prefix)
    words = {"capabilities": "CAP_NET_RAW", "interfaces": "ppp0", "offload": "hardware"}
    words |= {"bridges": "twice", "state": "tmpfs"}
    assert found.keys() == words.keys()
    assert all(word in found[check] for check, word in words.items())


def test_it_asks_the_daemon_about_drops(network, start, tmp_path):
    router, peer = network.pair()
    config = "capture: {interfaces: eth0, buffer: 256k}"
    daemon = start("run", host=router, config=config, listen=None)
    daemon.process.send_signal(signal.SIGSTOP)
    peer.send("eth0", [frame()] * 5000)
    daemon.process.send_signal(signal.SIGCONT)
    eventually(
        lambda: "dropped" in findings(router, "-c", tmp_path / "elephantd.yaml").get("drops", "")
    )


def test_an_unset_clock(monkeypatch):
    monkeypatch.setattr(clock, "now", lambda: 86_400 * clock.SECOND)
    assert "clock" in [finding.check for finding in Doctor(Config(), Host((), ()), {}).examine()]
