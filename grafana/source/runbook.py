"""The runbook of docs/monitoring.md as a dashboard, so that an alert can link to its entry with no way to the web."""

import re
from pathlib import Path

from grafana_foundation_sdk.models.dashboard import Dashboard, Panel

from page import Rows, page
from panels import note

_MANUAL = Path(__file__).resolve().parents[2] / "docs" / "monitoring.md"
# What stands in for all alerts if Prometheus has not loaded them.
RULES_MISSING = "McpttRulesMissing"

# For each alert, the fault in plain words and the first thing to do.
ADVICE = {
    "McpttPartnerLost": ("A partner does not answer", "Call the partner; if all are lost, check our own link"),
    "McpttPartnerFlapping": ("A partner comes and goes", "Look for packet loss on the link"),
    "McpttFloorAccessSlow": ("Requests are answered late, or never", "See whether the node or the partner is slow"),
    "McpttSpeechLoss": ("A partner's speech has gaps", "Have the link from the partner checked"),
    "McpttSpeechJitter": ("A partner's speech comes unevenly", "Have the link checked for congestion"),
    "McpttPacketsDropped": ("The relay discards packets", "Look up the reason, and trace a call"),
    "McpttKernelDrops": ("A node is overloaded", "Look at its CPU; send new calls elsewhere"),
    "McpttKernelForwardingOff": ("Speech is not forwarded in the kernel", "Read why in the log; calls go on"),
    "McpttPortsLow": ("Ports are running out", "Look for calls that were never ended"),
    "McpttCallsNearLimit": ("A node is nearly full", "Look for calls that were never ended"),
    "McpttDescriptorsLow": ("A node may soon open no more sockets", "Raise the limit on open files"),
    "McpttCallsRefused": ("New calls are refused", "See whether ports, calls or the store ran out"),
    "McpttRelayDown": ("A node does not answer", "Read its log, and start it again"),
    "McpttRelayAbsent": ("No node is being watched", "Check the scrape job mcptt-relay"),
    "McpttRelayRestarting": ("A node keeps restarting", "Read the end of each run's log"),
    "McpttNoNodeServing": ("No node carries the calls", "Read the log of the node, or of both in a pair"),
    "McpttBothNodesServing": ("Both nodes hold the address", "Stop keepalived on the one that peers cannot reach"),
    "McpttStoreDown": ("Calls cannot be saved", "Do not restart; free the disk, or bring Redis back"),
    "McpttCallsStranded": ("Calls are silent after a restart", "Run mcptt-relay calls list, and free their ports"),
    "McpttStandingCallsMissing": ("Standing calls are not running", "Mend the cause in the log, and send SIGHUP"),
    "McpttHistoryLost": ("The talk history has gaps", "Free the disk that holds it"),
    "McpttEmergencyWaiting": ("An emergency waits for the floor", "Run mcptt-relay calls watch, and call that crew"),
    "McpttEmergencyAccessSlow": ("Emergencies get the floor late", "Run mcptt-relay calls history, and see who waited"),
    "McpttPartnerRefuses": ("A partner refuses every request", "Read the cause in calls history, and call the partner"),
    "McpttPartnerSlow": ("A partner answers late", "Run mcptt-relay calls press, and have the link checked"),
    "McpttPartnerKeyWrong": ("A partner's packets fail the key check", "Compare the key with the partner"),
    "McpttPressesDropped": ("Somebody's presses are discarded", "Run mcptt-relay calls list, and then calls explain"),
    "McpttPartnerUnheard": ("A partner's talkers are not heard", "Check the firewall and the address for speech"),
    "McpttTalkerUnheard": ("Had the floor, but was not heard", "Find the silent bursts in calls history"),
    "McpttNodeFull": ("A node is full", "End forgotten calls, or send new ones elsewhere"),
    "McpttSipGroupsUnjoined": (
        "A group is not joined to the partner's",
        "Read the answer in the log; call the partner",
    ),
    "McpttSipTimeouts": ("SIP requests get no answer", "Check the peer on that side, and the firewall"),
    "McpttSipRefusals": ("SIP requests are refused", "Run mcptt-relay calls explain on the group"),
    "McpttSipFaults": ("The SIP side has met a bug", "Report the panic in the log; calls go on"),
    "McpttBearerWithoutInterface": ("Radios on a bearer hear nothing", "Bring the link and its address back"),
    RULES_MISSING: ("No alert can fire", "Load alerts.yml into Prometheus"),
}


def _sections() -> dict[str, str]:
    """The text under each heading of the third level. Links are dropped, since they lead into the manual."""
    text = re.sub(r"\[([^\]]+)\]\([^)]+\)", r"\1", _MANUAL.read_text(encoding="utf-8"))
    return {name: body.strip() for name, body in re.findall(r"^### (.+)\n((?:(?!#).*\n)*)", text, re.MULTILINE)}


def _width(index: int, count: int) -> int:
    """Three to a line, and those of the last line share it."""
    return 24 // min(3, count - index // 3 * 3)


def build() -> Dashboard:
    sections = _sections()
    rows: Rows = {
        "Alerts": [
            note(name, f"### {fault}\n\n{sections[name]}", width=_width(index, len(ADVICE)), height=8)
            for index, (name, (fault, _)) in enumerate(ADVICE.items())
        ],
        "Reference": [note("Reasons for a drop", sections["Reasons for a drop"], width=24, height=16)],
    }
    return page("runbook", "MCPTT relay: runbook", "What to do about each alert.", rows, has_filters=False)


def panel_ids() -> dict[str, str]:
    """The panel that holds each alert's entry."""
    panels = (panel for panel in build().panels or [] if isinstance(panel, Panel))
    return {panel.title: str(panel.id_val) for panel in panels if panel.title in ADVICE}
