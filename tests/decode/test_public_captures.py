"""Real captures against flows that were derived from tshark's dissection."""

import json

import pytest

from tests.support.tools import PUBLIC_CAPTURES, analyze, counts

EXPECTED = sorted(PUBLIC_CAPTURES.glob("*.json"))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "both.yaml"
    path.write_text("views: {packets: {weight: packets}, bytes: {weight: bytes}}")
    return path


@pytest.mark.skipif(not EXPECTED, reason="the public captures are not beside this checkout")
@pytest.mark.parametrize("path", EXPECTED or [None], ids=lambda path: path and path.stem)
def test_gives_exactly_the_flows(path, config):
    expected = json.loads(path.read_text())
    packets, sizes = analyze(path.with_suffix(""), "-c", config, "--algorithm", "exact", "--top", 0)
    assert counts(packets) == {tuple(flow[:5]): flow[5] for flow in expected["flows"]}
    assert counts(sizes) == {tuple(flow[:5]): flow[6] for flow in expected["flows"]}
    assert (sizes["packets"], sizes["bytes"]) == (expected["packets"], expected["bytes"])
