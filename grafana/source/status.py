"""The panels that show the verdicts of `health`."""

from grafana_foundation_sdk.builders import stat, table
from grafana_foundation_sdk.models.common import BigValueTextMode

import health
import runbook
import words
from health import Verdict
from page import TAG, url
from panels import GREY, Column, Levels, Words, ranking, tiles

# A colour, a word for one line of a table, and a sentence for the whole.
_LOOKS = {
    Verdict.OK: ("green", "OK", "No crew is cut off"),
    Verdict.UNKNOWN: (GREY, "Unknown", "Not known: no recent word from a partner or a node"),
    Verdict.PENDING: ("yellow", "Just begun", "A fault has just begun, and may pass"),
    Verdict.WARNING: ("orange", "Look into it", "Something needs a look"),
    Verdict.CRITICAL: ("red", "Act now", "Act now: a crew is cut off, or may be"),
}
_WORDS: Words = {verdict: (word, color) for verdict, (color, word, _) in _LOOKS.items()}
_CELL = "${__value.raw:percentencode}"

_PARTNER = Column("partner", "Partner", words.PARTNERS, ("This partner in detail", url("detail", partner=_CELL)), 170)
_NODE = Column("instance", "Node", link=("This node in detail", url("detail", instance=_CELL)), width=170)
_STATE = Column("state", "State")


def headline() -> stat.Panel:
    panel = tiles(
        "All partners and nodes",
        "The worst status in the three tables below, whatever is chosen. A radio that is sent to in vain goes unseen.",
        {"Status": health.overall()},
        unit="none",
        levels=Levels(GREY),
        words={verdict: (sentence, color) for verdict, (color, _, sentence) in _LOOKS.items()},
        empty="Not known: Prometheus does not answer",
        width=24,
    )
    return panel.height(3).text_mode(BigValueTextMode.VALUE)


def alerts() -> table.Panel:
    entries = runbook.panel_ids()
    columns = [
        Column("alertname", "Fault", {name: fault for name, (fault, _) in runbook.ADVICE.items()}, width=270),
        Column("partner", "Partner", words.PARTNERS, width=140),
        Column("where", "Where", width=200),
        Column(
            "entry",
            "What to do (opens the runbook)",
            {entries[name]: step for name, (_, step) in runbook.ADVICE.items()},
            ("Runbook", f"/d/{TAG}-runbook?viewPanel={_CELL}&${{datasource:queryparam}}"),
        ),
    ]
    description = "The alerts of all partners and nodes: those that fire, then those that will if the fault lasts."
    query = health.alerts_with("entry", entries)
    return ranking("Alerts", description, query, columns, words=_WORDS, empty="No alerts", width=24).height(6)


def partners() -> table.Panel:
    description = "The worst first. A partner is OK only if it was heard lately; heartbeat_ms keeps a quiet one so."
    return _partners("Partners", description, "partner", [_PARTNER, _STATE], 13).height(9)


def partners_by_node() -> table.Panel:
    description = "The chosen partners on each node that has calls with them, the worst first."
    return _partners("Status on each node", description, "partner, instance", [_PARTNER, _NODE, _STATE], 16).height(7)


def _partners(title: str, description: str, by: str, columns: list[Column], width: int) -> table.Panel:
    empty = "No calls with partners"
    return ranking(title, description, health.partners(by), columns, words=_WORDS, empty=empty, width=width)


def nodes() -> table.Panel:
    description = "The worst first. Of the two nodes of a pair, one should serve and the other stand by."
    columns = [Column("pair", "Pair", width=120), _NODE, _STATE]
    return ranking("Nodes", description, health.nodes(), columns, words=_WORDS, empty="No nodes", width=11).height(9)
