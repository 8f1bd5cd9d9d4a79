"""Writes the dashboards in dashboards/. Edit this file, not the JSON, and run `make dashboards`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    table,
    timeseries,
)
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as enums
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")

ROUTER = 'instance="$router"'
INPUT = f'{ROUTER}, input="$input"'
VIEW = f'{INPUT}, view="$view"'

# In the order in which they read best, each address after its name.
PARTS = """inside_name inside_addr
    src_name src_addr src_net src_mac src_port dst_name dst_addr dst_net dst_mac dst_port
    local_name local_addr local_mac remote_name remote_addr direction protocol vlan dscp""".split()  # noqa: SIM905
NAMES = [part for part in PARTS if part.endswith("_name") or part.startswith("inside")]
FIELDS = ", ".join(["instance", "input", "view", *(part for part in PARTS if part not in NAMES)])

SECONDS = f"(elephantd_window_observed_seconds{{{VIEW}}} > 0)"


def of_view(metric: str) -> str:
    return f"elephantd_{metric}{{{VIEW}}}"


def bits(metric: str) -> str:
    """The gauges are totals of a window, so a rate does not depend on the scrape interval."""
    return f"8 * {of_view(metric)} / on (instance, input, view) group_left () {SECONDS}"


def by_key(expression: str, parts: list[str] = PARTS) -> str:
    """One label, `key`, made of whichever fields the view has, with names where there are any."""
    info = of_view("elephant_info")
    named = f"({expression}) * on ({FIELDS}) group_left ({', '.join(NAMES)}) {info}"
    labels = ", ".join(f'"{part}"' for part in parts)
    either = f"({named}) or on ({FIELDS}) ({expression})"
    return f'sum by (key) (label_join({either}, "key", " ", {labels}))'


def rate(metric: str, selector: str) -> str:
    return f"rate(elephantd_{metric}{{{selector}}}[$__rate_interval])"


def query(expression: str, legend: str, number: int = 0) -> prometheus.Dataquery:
    ref_id = chr(ord("A") + number)
    return (
        prometheus.Dataquery()
        .datasource(SOURCE)
        .expr(expression)
        .legend_format(legend)
        .ref_id(ref_id)
    )


def panel(builder: Any, title: str, unit: str, about: str, span: int, height: int) -> Any:
    return (
        builder.title(title)
        .description(about)
        .datasource(SOURCE)
        .unit(unit)
        .span(span)
        .height(height)
    )


def figure(
    title: str, unit: str, about: str, expression: str, warn_above: float | None = None
) -> Any:
    steps = [models.Threshold(color="text" if warn_above is None else "green")]
    steps += [] if warn_above is None else [models.Threshold(value=warn_above, color="orange")]
    return (
        panel(stat.Panel(), title, unit, about, span=6, height=4)
        .with_target(query(expression, title).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(enums.BigValueGraphMode.NONE)
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))
    )


def chart(title: str, unit: str, about: str, queries: Mapping[str, str], span: int = 12) -> Any:
    legend = common.VizLegendOptions().show_legend(True).display_mode(enums.LegendDisplayMode.LIST)
    return (
        panel(timeseries.Panel(), title, unit, about, span, height=8)
        .targets([query(text, name, n).range() for n, (name, text) in enumerate(queries.items())])
        .legend(legend.placement(enums.LegendPlacement.BOTTOM))
        .line_interpolation(enums.LineInterpolation.STEP_BEFORE)
        .show_points(enums.VisibilityMode.NEVER)
        .fill_opacity(10)
        .min(0)
    )


def stacked(builder: Any) -> Any:
    grey = models.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": "#8e8e8e"})
    return (
        builder.stacking(common.StackingConfig().mode(enums.StackingMode.NORMAL))
        .fill_opacity(75)
        .line_width(0)
        .override_by_name("other", [grey])
    )


def listing(title: str, unit: str, about: str, columns: Mapping[str, str], span: int = 24) -> Any:
    """A row for each `key`, sorted by the first column."""
    targets = [
        query(text, "", n).instant().format(PromQueryFormat.TABLE)
        for n, text in enumerate(columns.values())
    ]
    names = {f"Value #{chr(ord('A') + n)}": name for n, name in enumerate(columns)}
    steps = {"merge": {}, "organize": {"excludeByName": {"Time": True}, "renameByName": names}}
    return (
        panel(table.Panel(), title, unit, about, span, height=11)
        .targets(targets)
        .transformations(
            [models.DataTransformerConfig(step, options=o) for step, o in steps.items()]
        )
        .sort_by([common.TableSortByFieldState().display_name(next(iter(columns))).desc(True)])
    )


def variable(name: str, series: str, label: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({series}, {label})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
    )


def board(name: str, since: str, views: str, panels: list[Any]) -> dashboard.Dashboard:
    link = dashboard.DashboardLink("elephantd").type(models.DashboardLinkType.DASHBOARDS)
    built = (
        dashboard.Dashboard(f"elephantd: {name}")
        .uid(f"elephantd-{name}")
        .tags(["elephantd"])
        .time(f"now-{since}", "now")
        .refresh("30s")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .link(link.tags(["elephantd"]).keep_time(False))
        .with_variable(
            dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
        )
        .with_variable(variable("router", "elephantd_build_info", "instance"))
        .with_variable(variable("input", f"elephantd_window_bytes{{{ROUTER}}}", "input"))
        .with_variable(variable("view", views, "view"))
    )
    for number, each in enumerate(panels, 1):
        built.with_panel(each.id(number))
    return built


def dropped() -> Any:
    return figure(
        "Dropped in this window",
        "short",
        "Packets that the kernel dropped. No figure or bound here includes them.",
        of_view("window_dropped_packets"),
        warn_above=1,
    )


def traffic() -> dashboard.Dashboard:
    estimate, error, total = map(bits, ("elephant_bytes", "elephant_error_bytes", "window_bytes"))
    other = f"clamp_min(sum({total}) - (sum({estimate}) or vector(0)), 0)"
    weight = (
        f"({of_view('window_packets')} and on () "
        f'elephantd_view_info{{{VIEW}, weight="packets"}} or {of_view("window_bytes")})'
    )
    elephants = f"({of_view('elephant_bytes')} or {of_view('elephant_packets')})"
    share = f"{elephants} / on (instance, input, view) group_left () ({weight} > 0)"
    effective = f"{weight} ^ 2 / ({of_view('f2')} > 0)"
    by_packets = "This view counts packets: see Shares below."
    panels = [
        figure("Traffic", "bps", "Exact, in IP bytes.", total),
        figure("Packets", "pps", "Exact.", f"{of_view('window_packets')} / {SECONDS}"),
        figure(
            "Withheld elephants",
            "short",
            "Keys that new_series kept out of Prometheus. They count as other.",
            of_view("withheld_elephants"),
            warn_above=1,
        ),
        dropped(),
        stacked(
            chart(
                "Elephants",
                "bps",
                "Each window's average rates, shown when it has closed.",
                {"{{key}}": by_key(estimate), "other": other},
                span=24,
            )
        ).height(11),
        listing(
            "Elephants now",
            "bps",
            "The true rate is within the bounds, with the view's confidence.",
            {
                "rate": by_key(estimate),
                "at least": by_key(f"clamp_min({estimate} - {error}, 0)"),
                "at most": by_key(f"{estimate} + {error}"),
            },
        ).no_value(by_packets),
        stacked(
            chart("Shares", "percentunit", "Of the view's weight.", {"{{key}}": by_key(share)}, 24)
        ).max(1),
        chart(
            "F2",
            "sci",
            "The sum of the squares of all keys' weights. It jumps when a few keys take over.",
            {"F2": of_view("f2")},
        ),
        chart(
            "Effective flows",
            "short",
            "The total squared over F2: how many equal keys would be as concentrated.",
            {"effective flows": effective},
        ),
        chart(
            "Distinct keys",
            "short",
            "It jumps in a scan, or in a flood from forged sources.",
            {"distinct keys": of_view("distinct_keys")},
        ),
        chart(
            "Entropy", "none", "Of the keys' weights, in bits.", {"bits": of_view("entropy")}
        ).no_value("Set entropy: true in the view."),
    ]
    return board("traffic", "1h", f"elephantd_view_info{{{INPUT}}}", panels)


def usage() -> dashboard.Dashboard:
    def by_device(metric: str, direction: str = ".*") -> str:
        selected = f'elephantd_{metric}{{{VIEW}, direction=~"{direction}"}}'
        return by_key(selected, [part for part in PARTS if part != "direction"])

    used = by_device("elephant_bytes")
    bars = (
        panel(bargauge.Panel(), "By device", "decbytes", "Both directions.", span=10, height=11)
        .with_target(query(f"sort_desc({used})", "{{key}}").instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .orientation(enums.VizOrientation.HORIZONTAL)
        .color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.PALETTE_CLASSIC))
        .min(0)
    )
    started = f"1000 * {of_view('window_start_timestamp_seconds')}"
    panels = [
        figure("This period", "decbytes", "Exact, in IP bytes.", of_view("window_bytes")),
        figure("Since", "dateTimeAsIso", "The start of the period.", started),
        figure("Measured for", "s", "Capture's uptime in it.", of_view("window_observed_seconds")),
        dropped(),
        bars,
        listing(
            "Usage",
            "decbytes",
            "The true total is within the error, with the view's confidence.",
            {
                "total": used,
                "error": by_device("elephant_error_bytes"),
                "download": by_device("elephant_bytes", "download"),
                "upload": by_device("elephant_bytes", "upload"),
            },
            span=14,
        ),
        stacked(
            chart("Usage so far", "decbytes", "It restarts each period.", {"{{key}}": used}, 24)
        ),
    ]
    return board("usage", "30d", f'elephantd_elephant_bytes{{{INPUT}, direction!=""}}', panels)


def health() -> dashboard.Dashboard:
    def nvm(metric: str) -> str:
        return f"elephantd_nvm_{metric}{{{ROUTER}}}"

    spent = f"{nvm('budget_bytes')} - {nvm('budget_remaining_bytes')}"
    changes = (
        f"{rate('sketch_state_changes_total', VIEW)} / ({rate('sketch_updates_total', VIEW)} > 0)"
    )
    panels = [
        figure("Capture down", "bool", "", f"1 - elephantd_capture_up{{{INPUT}}}", warn_above=1),
        dropped(),
        figure(
            "Budget spent",
            "percentunit",
            "In 24 hours.",
            f"({spent}) / {nvm('budget_bytes')}",
            0.95,
        ),
        figure(
            "Not yet on flash", "s", "What a power cut would lose.", nvm("unsaved_seconds"), 900
        ),
        chart(
            "Packets",
            "pps",
            "Dropped packets are in no figure. Raise capture.buffer or capture.workers.",
            {
                "counted": rate("capture_packets_total", INPUT),
                "dropped": rate("capture_dropped_packets_total", INPUT),
                "skipped: {{reason}}": rate("capture_skipped_frames_total", INPUT),
            },
        ),
        chart(
            "Memory",
            "bytes",
            "Neither grows with the traffic.",
            {
                "resident": f"process_resident_memory_bytes{{{ROUTER}}}",
                "view {{view}}": f"elephantd_sketch_memory_bytes{{{INPUT}}}",
            },
        ),
        chart(
            "State changes", "percentunit", "Updates that changed a cell.", {"{{view}}": changes}
        ),
        chart(
            "CPU",
            "percentunit",
            "Of one core.",
            {"elephantd": f"rate(process_cpu_seconds_total{{{ROUTER}}}[$__rate_interval])"},
        ),
        chart(
            "Flash writes against the budget",
            "bytes",
            "At the device, with the file system's overhead.",
            {"last 24 hours": spent, "budget": nvm("budget_bytes")},
        ),
        chart(
            "Checkpoints in an hour",
            "short",
            "Skipped ones would have cost more than the budget had saved.",
            {"{{outcome}}": f"increase({nvm('checkpoints_total')}[1h])"},
        ),
    ]
    return board("health", "6h", f"elephantd_view_info{{{INPUT}}}", panels)


def documents() -> dict[str, str]:
    encoder = JSONEncoder(sort_keys=True, indent=1)
    return {
        f"{m.__name__}.json": encoder.encode(m().build()) + "\n" for m in (traffic, usage, health)
    }


if __name__ == "__main__":
    for name, text in documents().items():
        (Path(__file__).parent / "dashboards" / name).write_text(text)
