import json
import re
import runpy
import urllib.parse

import numpy as np
import pytest
import yaml

from benchmarks import workloads
from tests.support import prometheus
from tests.support.tools import ROOT, eventually, need

GRAFANA = ROOT / "deploy/grafana"
BOARDS = {path.stem: json.loads(path.read_text()) for path in GRAFANA.glob("dashboards/*.json")}


def expand(expression, **variables):
    variables["__rate_interval"] = "1m"
    return re.sub(r"\$(\w+)", lambda match: variables[match[1]], expression)


def targets(board, title):
    (panel,) = (panel for panel in BOARDS[board]["panels"] if panel["title"] == title)
    return [target["expr"] for target in panel["targets"]]


def test_the_json_is_what_the_generator_gives():
    documents = runpy.run_path(GRAFANA / "generate.py")["documents"]()
    assert documents == {path.name: path.read_text() for path in GRAFANA.glob("dashboards/*")}


def test_compose_mounts_what_provisioning_names():
    services = yaml.safe_load((GRAFANA / "compose.yaml").read_text())["services"]
    mounts = dict(m.split(":")[:2] for s in services.values() for m in s["volumes"] if m[0] == ".")
    assert all((GRAFANA / source).is_dir() for source in mounts)
    provider = yaml.safe_load((GRAFANA / "provisioning/dashboards/elephantd.yaml").read_text())
    assert provider["providers"][0]["options"]["path"] == mounts["./dashboards"]


def test_every_query_returns_data(start, tmp_path):
    daemon = start("demo")
    common = {"router": urllib.parse.urlsplit(daemon.url).netloc, "input": "demo"}
    with prometheus.prometheus(
        tmp_path, daemon, rules=[ROOT / "deploy/prometheus/rules.yml"]
    ) as query:
        eventually(lambda: query("count_over_time(up[1m]) > 3"), timeout=30)
        for name, board in BOARDS.items():
            variables = common | {"view": "usage" if name == "usage" else "flows"}
            listed = board["templating"]["list"]
            assert [v["name"] for v in listed] == ["datasource", "router", "input", "view"]
            for variable in listed[1:]:
                series, label = re.fullmatch(
                    r"label_values\((.*), (\w+)\)", variable["query"]
                ).groups()
                found = {labels[label] for labels, _ in query(expand(series, **variables))}
                assert variables[variable["name"]] in found
            for target in (target for panel in board["panels"] for target in panel["targets"]):
                assert query(expand(target["expr"], **variables)), target["expr"]
        keys = [
            labels["key"]
            for labels, _ in query(expand(targets("usage", "Usage")[0], **common, view="usage"))
        ]
        assert ["nas", "02:00:00:00:00:10"] in map(str.split, keys)
        for view in ("targets", "sources"):  # by packets, and by bytes
            shares = query(expand(targets("traffic", "Shares")[0], **common, view=view))
            assert 0.5 < sum(share for _, share in shares) <= 1.0001
        assert query("elephantd:elephant_bits:rate")


def test_80_megabits_read_as_80_at_any_scrape_interval(start, tmp_path):
    need("prometheus")
    # 150 s in which 20,000 packets in 3 s are one flow's, of 1,500 bytes, and one in 21 is not.
    stream = workloads.Workload(
        np.where(np.arange(1_050_000) % 21, 1, np.arange(1_050_000) + 2).astype(np.uint64), 1
    )
    stream.sizes = np.full(1_050_000, 1500)
    capture = workloads.write_capture(stream, tmp_path / "steady.pcap", seconds=150)
    daemon = start("run", "--replay", capture, "--speed", "max")
    daemon.wait_for_log("ended")
    static = {"targets": [urllib.parse.urlsplit(daemon.url).netloc]}
    jobs = [
        {
            "job_name": i,
            "scrape_interval": i,
            "static_configs": [static | {"labels": {"instance": i}}],
        }
        for i in ("15s", "60s")
    ]
    (tmp_path / "p.yml").write_text(json.dumps({"scrape_configs": jobs}))
    with prometheus.running(tmp_path, tmp_path / "p.yml", tmp_path / "p.log") as query:
        eventually(lambda: len(query("elephantd_build_info")) == 2, timeout=90)
        for router in ("15s", "60s"):
            elephants, other, *columns = (
                [
                    value
                    for _, value in query(expand(text, router=router, input="replay", view="flows"))
                ]
                for text in targets("traffic", "Elephants") + targets("traffic", "Elephants now")
            )
            assert [max(rates) for rates in (elephants, *columns)] == pytest.approx(
                [80e6] * 4, rel=0.001
            )
            assert sum(elephants + other) == pytest.approx(84e6)
