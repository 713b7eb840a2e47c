"""What the dashboards share: variables, links, and the layout of rows."""

from collections.abc import Mapping, Sequence

from grafana_foundation_sdk.builders import dashboard
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.models import dashboard as model

from panels import DATASOURCE
from promql import JOB, series

TAG = "mcptt-relay"
# Each heading, with its panels. Their widths add up to whole lines of 24.
Rows = Mapping[str, Sequence[Builder[model.Panel]]]


def _label_variable(label: str, source: str) -> dashboard.QueryVariable:
    query = f"label_values({source}, {label})"
    variable = dashboard.QueryVariable(label).label(label.capitalize()).datasource(DATASOURCE)
    variable.query(query).definition(query).refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    variable.sort(model.VariableSort.ALPHABETICAL_ASC).multi(True).include_all(True).all_value(".+")
    return variable.current(model.VariableOption(selected=True, text="All", value="$__all"))


def url(name: str, **variables: str) -> str:
    """Of another dashboard, with the same data source. A variable that is not named is set to All."""
    chosen = "".join(f"var-{label}={variables.get(label, 'All')}&" for label in ("instance", "partner"))
    return f"/d/{TAG}-{name}?{chosen}${{datasource:queryparam}}&${{__url_time_range}}"


def page(name: str, title: str, description: str, rows: Rows, *, has_filters: bool = True) -> model.Dashboard:
    board = dashboard.Dashboard(title).uid(f"{TAG}-{name}").description(description).tags([TAG])
    board.time("now-30m", "now").refresh("10s").timezone("browser").tooltip(model.DashboardCursorSync.CROSSHAIR)
    board.with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
    if has_filters:
        board.with_variable(_label_variable("instance", f"up{{{JOB}}}"))
        board.with_variable(_label_variable("partner", series("partner_calls")))
    for other, label in {"overview": "Overview", "detail": "Partner or node", "runbook": "Runbook"}.items():
        if other != name:
            board.link(dashboard.DashboardLink(label).type(model.DashboardLinkType.LINK).url(url(other)))
    for heading, panels in rows.items():
        board.with_row(dashboard.Row(heading))
        for panel in panels:
            board.with_panel(panel)
    built = board.build()
    for number, part in enumerate(built.panels or [], start=1):
        part.id_val = number
    return built
