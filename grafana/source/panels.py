"""The kinds of panel. Each one needs a description and a unit, and has thresholds."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from string import ascii_uppercase
from typing import TypeVar

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    heatmap,
    prometheus,
    stat,
    table,
    text,
    timeseries,
)
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.heatmap import HeatmapColorMode, HeatmapColorScale
from grafana_foundation_sdk.models.prometheus import PromQueryFormat
from grafana_foundation_sdk.models.text import TextMode

DATASOURCE = options.DataSourceRef(type_val="prometheus", uid="${datasource}")

Panel = TypeVar("Panel", bargauge.Panel, heatmap.Panel, stat.Panel, table.Panel, timeseries.Panel)
# Each legend, with its query.
Queries = Mapping[str, str]
# A text and a colour to show in place of each value.
Words = Mapping[int, tuple[str, str]]

GREY = "#6e7079"
PER_MINUTE = "suffix: a minute"
PER_SECOND = "suffix: a second"


@dataclass(frozen=True)
class Levels:
    """A colour, and the values from which others take over."""

    base: str
    steps: Sequence[tuple[float, str]] = ()

    def config(self) -> dashboard.ThresholdsConfig:
        steps = [model.Threshold(None, self.base), *(model.Threshold(value, color) for value, color in self.steps)]
        return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


# For a figure that is neither good nor bad at any value.
NEUTRAL = Levels("blue")


def bad_from(value: float) -> Levels:
    return Levels("green", [(value, "red")])


@dataclass(frozen=True)
class Column:
    """A label in a table. `words` stand in for its values, and `link` is a title and a URL."""

    label: str
    heading: str
    words: Mapping[str, str] = field(default_factory=dict)
    link: tuple[str, str] | None = None
    width: int | None = None

    def properties(self) -> list[model.DynamicConfigValue]:
        texts = {value: model.ValueMappingResult(words) for value, words in self.words.items()}
        wanted = {
            "displayName": self.heading,
            "mappings": [model.ValueMap(texts)] if texts else None,
            "links": [{"title": self.link[0], "url": self.link[1]}] if self.link else None,
            "custom.width": self.width,
            "noValue": "-",
        }
        return [model.DynamicConfigValue(key, value) for key, value in wanted.items() if value is not None]


def _described(panel: Panel, title: str, description: str, unit: str, levels: Levels, width: int) -> Panel:
    panel.title(title).description(description).unit(unit).thresholds(levels.config())
    return panel.datasource(DATASOURCE).span(width)


def _targets(queries: Queries) -> list[prometheus.Dataquery]:
    return [
        prometheus.Dataquery().datasource(DATASOURCE).ref_id(letter).expr(query).legend_format(legend).range()
        for letter, (legend, query) in zip(ascii_uppercase, queries.items(), strict=False)
    ]


def _latest() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["lastNotNull"])


def _by_thresholds() -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(model.FieldColorModeId.THRESHOLDS)


def _mapped(words: Words) -> model.ValueMap:
    return model.ValueMap({f"{value:d}": model.ValueMappingResult(*look) for value, look in words.items()})


def tiles(
    title: str,
    description: str,
    queries: Queries,
    *,
    unit: str,
    levels: Levels,
    width: int,
    words: Words | None = None,
    empty: str = "No data",
) -> stat.Panel:
    """The present value of each series. `words` gives a text and a colour to show in place of a value."""
    panel = _described(stat.Panel(), title, description, unit, levels, width).height(5).no_value(empty)
    panel.targets([target.instant() for target in _targets(queries)]).reduce_options(_latest())
    panel.color_scheme(_by_thresholds()).color_mode(options.BigValueColorMode.BACKGROUND)
    panel.graph_mode(options.BigValueGraphMode.NONE).text_mode(options.BigValueTextMode.VALUE_AND_NAME)
    # An empty panel would otherwise take the base colour, and look like good or bad news.
    nothing = model.DashboardSpecialValueMapOptions(
        model.SpecialValueMatch.NULL_AND_NAN, model.ValueMappingResult(empty, GREY)
    )
    return panel.mappings([_mapped(words or {}), model.SpecialValueMap(nothing)])


def ranking(
    title: str, description: str, query: str, columns: Sequence[Column], *, words: Words, empty: str, width: int
) -> table.Panel:
    """A line for each series, the highest value first. The value is the first column, and the only coloured one."""
    panel = _described(table.Panel(), title, description, "none", Levels(GREY), width).no_value(empty)
    panel.targets([one.instant().format(PromQueryFormat.TABLE) for one in _targets({"": f"sort_desc({query})"})])
    shown = ["Value", *(column.label for column in columns)]
    steps = {
        "filterFieldsByName": {"include": {"names": shown}},
        "sortBy": {"sort": [{"field": "Value", "desc": True}]},
        "organize": {"indexByName": {name: place for place, name in enumerate(shown)}},
    }
    panel.transformations([model.DataTransformerConfig(name, options=step) for name, step in steps.items()])
    value = {
        "displayName": "Status",
        "mappings": [_mapped(words)],
        "custom.cellOptions": {"type": "color-background", "mode": "basic"},
        "custom.align": "center",
        "custom.width": 110,
    }
    panel.override_by_name("Value", [model.DynamicConfigValue(*one) for one in value.items()])
    for column in columns:
        panel.override_by_name(column.label, column.properties())
    return panel.color_scheme(_by_thresholds()).cell_height(options.TableCellHeight.SM)


def note(title: str, markdown: str, *, width: int, height: int) -> text.Panel:
    return text.Panel().title(title).mode(TextMode.MARKDOWN).content(markdown).span(width).height(height)


def shares(title: str, description: str, queries: Queries, *, levels: Levels, width: int) -> bargauge.Panel:
    """A bar for each series, the shortest first."""
    panel = _described(bargauge.Panel(), title, description, "percentunit", levels, width).min(0).max(1)
    ordered = {legend: f"sort({query})" for legend, query in queries.items()}
    panel.targets([target.instant() for target in _targets(ordered)]).reduce_options(_latest())
    panel.display_mode(options.BarGaugeDisplayMode.BASIC).orientation(options.VizOrientation.HORIZONTAL)
    # Grafana leaves out the name of a lone bar unless the panel sets one.
    (legend,) = queries
    panel.display_name(re.sub(r"\{\{(\w+)\}\}", r"${__field.labels.\1}", legend))
    return panel.color_scheme(_by_thresholds()).show_unfilled(True)


def room(title: str, description: str, queries: Queries) -> bargauge.Panel:
    """The share of something that is still free."""
    levels = Levels("red", [(0.05, "orange"), (0.2, "green")])
    return shares(title, description, queries, levels=levels, width=8).height(6)


def graph(
    title: str,
    description: str,
    queries: Queries,
    *,
    unit: str,
    width: int,
    levels: Levels = NEUTRAL,
    stacked: bool = False,
    sparse: bool = False,
) -> timeseries.Panel:
    """Series over time. `sparse` is for many series of which few are ever above zero, and hides the others."""
    panel = _described(timeseries.Panel(), title, description, unit, levels, width).height(8).min(0)
    panel.targets(list(_targets(queries))).fill_opacity(30 if stacked else 8).show_points(options.VisibilityMode.AUTO)
    panel.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC_BY_NAME))
    legend = common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    panel.legend(legend.placement(options.LegendPlacement.BOTTOM))
    tooltip = common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI).sort(options.SortOrder.DESCENDING)
    panel.tooltip(tooltip.hide_zeros(sparse))
    if levels.steps:
        panel.thresholds_style(common.GraphThresholdsStyleConfig().mode(options.GraphThresholdsStyleMode.DASHED))
    if stacked:
        panel.stacking(common.StackingConfig().mode(options.StackingMode.NORMAL).group("A"))
    if sparse:
        always_zero = model.MatcherConfig(id_val="byValue", options={"reducer": "allIsZero", "op": "gte", "value": 0})
        hidden = model.DynamicConfigValue("custom.hideFrom", {"legend": True, "tooltip": True, "viz": False})
        panel.with_override(always_zero, [hidden, model.DynamicConfigValue("custom.lineWidth", 0)])
    return panel


def heat_map(title: str, description: str, buckets: str, *, levels: Levels, width: int) -> heatmap.Panel:
    """A histogram of seconds over time. `buckets` is a rate by `le`."""
    panel = _described(heatmap.Panel(), title, description, "s", levels, width).height(9)
    panel.targets([target.format(PromQueryFormat.HEATMAP) for target in _targets({"{{le}}": buckets})])
    panel.calculate(False).rows_frame(heatmap.RowsHeatmapOptions().layout(options.HeatmapCellLayout.LE))
    panel.y_axis(heatmap.YAxisConfig().unit("s").axis_placement(options.AxisPlacement.LEFT))
    colors = heatmap.HeatmapColorOptions().mode(HeatmapColorMode.SCHEME).scheme("Oranges").fill("dark-orange")
    panel.color(colors.scale(HeatmapColorScale.EXPONENTIAL).exponent(0.5).steps(64))
    panel.tooltip(heatmap.HeatmapTooltip().mode(options.TooltipDisplayMode.SINGLE).y_histogram(True))
    return panel.cell_values(heatmap.CellValues().unit("ops")).max_data_points(120).show_legend()
