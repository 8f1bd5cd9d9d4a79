import json

import pytest

from tests.support.packets import START, frame, pcap, saved

HOSTILE = "=<img src=x onerror=alert(1)>[bold]\x1b[2J"
LONG_A, LONG_B = ("2001:db8:1111:2222:3333:4444:5555:" + end for end in ("aaaa", "bbbb"))


@pytest.fixture
def household(start, tmp_path):
    """Starts a daemon on ten seconds in which one device gets 1.2 Mbit/s, and an earlier month."""
    download = frame("192.0.2.1", "10.0.0.1", size=1500, dst_mac="02:00:00:00:00:77")
    frames = [(START - 30 * 86_400, download)] * 7
    for tick in range(1000):
        frames.append((START + tick / 99.9, download))
        frames += [(START + tick / 99.9, frame(LONG_A, LONG_B, 65_000, 65_001))] * (tick % 2)
    capture = saved(tmp_path / "household.pcap", pcap(frames))
    config = f"""
views:
  flows: {{}}
  sources: {{key: src_addr}}
  usage: {{key: [local_mac, direction], window: month, persist: true}}
names: {{10.0.0.1: {json.dumps(HOSTILE)}, "02:00:00:00:00:77": {json.dumps(HOSTILE)}}}
"""
    runs = iter(range(9))

    def begin(extra="", **options):
        text = config + f"nvm: {{directory: state{next(runs)}}}\n" + extra
        daemon = start("run", "--replay", capture, "--speed=max", config=text, **options)
        daemon.wait_for_log("the replay has ended")
        return daemon

    return begin
