"""One partner or one node in detail."""

from grafana_foundation_sdk.builders import heatmap, timeseries
from grafana_foundation_sdk.models.dashboard import Dashboard

import status
import words
from page import Rows, page
from panels import NEUTRAL, PER_MINUTE, PER_SECOND, bad_from, graph, heat_map, note, tiles
from promql import PARTNER, in_words, level, per_minute, quantile, rate, series, speech_jitter, speech_loss

_FINDING_CALLS = """\
On the node, these name the calls and people in trouble, and tell why:

    mcptt-relay calls watch
    mcptt-relay calls explain CALL --since 15m

To let a crew talk among itself, and to undo that:

    mcptt-relay calls split CALL
    mcptt-relay calls merge CALL
"""


def _messages(title: str, side: str, direction: str) -> timeseries.Panel:
    query = rate("type", "floor_messages_total", f'side="{side}"', f'direction="{direction}"')
    description = f"Floor control messages {title.lower()} in a second, by type."
    return graph(title, description, {"{{type}}": query}, unit=PER_SECOND, stacked=True, sparse=True, width=12)


def _forwarding(title: str, plane: str, packet: str) -> heatmap.Panel:
    description = f"From the kernel receiving {packet} to all that follows being sent; above 10 ms the node is behind."
    buckets = rate("le", "forwarding_seconds_bucket", f'plane="{plane}"')
    return heat_map(title, description, buckets, levels=bad_from(0.01), width=8)


def build() -> Dashboard:
    dropped = per_minute("side, reason", "floor_dropped_total", PARTNER)
    rows: Rows = {
        "Partner: status": [status.partners_by_node(), note("Which calls?", _FINDING_CALLS, width=8, height=7)],
        "Partner: calls": [
            graph(
                "Calls",
                "The calls of the chosen partners, those in which it does not answer, and those that are parted from it.",
                {
                    "all": level("", "partner_calls", PARTNER),
                    "no answer": level("", "partner_lost_calls", PARTNER),
                    "parted (split)": level("", "partner_split_calls", PARTNER),
                },
                unit="short",
                width=8,
            ).decimals(0),
            graph(
                "Splits and merges",
                "Role changes and partner losses in a minute; waves that repeat point to a flapping link.",
                {
                    "{{change}}": per_minute("change", "role_changes_total", PARTNER),
                    "no answer": per_minute("", "partner_losses_total", PARTNER),
                },
                unit=PER_MINUTE,
                width=8,
            ),
            graph(
                "Decisions",
                "Grants, denials and revokes in a minute.",
                {"{{decision}}": per_minute("decision", "floor_decisions_total", PARTNER)},
                unit=PER_MINUTE,
                width=8,
            ),
        ],
        "Partner: presses": [
            graph(
                "Presses",
                "Presses in a minute, by how they stood after 300 ms; busy ones had to wait for a talker.",
                {"{{urgency}}, {{result}}": per_minute("urgency, result", "floor_presses_total", PARTNER)},
                unit=PER_MINUTE,
                stacked=True,
                sparse=True,
                width=12,
            ),
            graph(
                "Floor control dropped",
                "Messages dropped in a minute in the chosen partners' calls; each may be a press that got no answer.",
                {"{{reason}}, {{side}}": in_words(dropped, "reason", words.DROPS)},
                unit=PER_MINUTE,
                sparse=True,
                width=12,
            ),
        ],
        "Partner: floor access": [
            heat_map(
                "Access time",
                "Floor Requests by the time to their grant, without the radio link; 95% belong at or below 300 ms.",
                rate("le", "floor_grant_seconds_bucket", PARTNER),
                levels=bad_from(0.3),
                width=12,
            ),
            graph(
                "Time to the first answer, 95th percentile",
                "From a Floor Request to its first answer, by whether that was a grant, a denial or a place in the queue.",
                {"{{outcome}}": quantile(0.95, "outcome", "floor_access_seconds", PARTNER)},
                unit="s",
                levels=bad_from(0.3),
                width=12,
            ).height(9),
        ],
        "Partner: speech": [
            graph(
                "Speech lost, by node",
                "The share of the chosen partners' speech packets that never came to each node.",
                {"{{instance}}": speech_loss("instance")},
                unit="percentunit",
                levels=bad_from(0.02),
                width=12,
            ).no_value("Nobody has talked"),
            graph(
                "Speech jitter, by node",
                "How unevenly the speech of the worst of the chosen partners comes to each node, as in RFC 3550.",
                {"{{instance}}": speech_jitter("instance")},
                unit="s",
                levels=bad_from(0.03),
                width=12,
            ).no_value("Nobody has talked"),
        ],
        "Node: floor control messages (all partners)": [
            _messages("From participants", "local", "in"),
            _messages("To partners", "partner", "out"),
            _messages("To participants", "local", "out"),
            _messages("From partners", "partner", "in"),
        ],
        "Node: forwarding (all partners)": [
            _forwarding("Floor control delay", "floor", "a message"),
            _forwarding("Speech delay", "media", "speech"),
            graph(
                "Forwarding delay, 99th percentile",
                "The time that a packet spends in this node, with its wait in the receive buffer.",
                {"{{plane}}": quantile(0.99, "plane", "forwarding_seconds")},
                unit="s",
                levels=bad_from(0.01),
                width=8,
            ).height(9),
            graph(
                "Speech packets",
                "RTP and RTCP in a second; one packet in is one out for each listener.",
                {"{{side}} {{direction}}": rate("side, direction", "media_packets_total")},
                unit=PER_SECOND,
                width=8,
            ),
            graph(
                "Kernel receive drops",
                "Datagrams lost to a full receive buffer before the relay could read them; there should be none.",
                {"{{instance}}, {{side}}": rate("instance, side", "kernel_drops_total")},
                unit=PER_SECOND,
                levels=bad_from(0.1),
                width=8,
            ),
            graph(
                "Answers without Track Info",
                "Messages that named no participant and went to the only one they could mean; the partner's fault.",
                {"{{instance}}": rate("instance", "untracked_deliveries_total")},
                unit=PER_SECOND,
                width=8,
            ),
        ],
        "Node: SIP (all partners)": [
            graph(
                "SIP dialogs",
                "Dialogs that have a leg, and groups that should be joined to a partner's and are not.",
                {"{{side}}": level("side", "sip_dialogs"), "unjoined groups": level("", "sip_unjoined_groups")},
                unit="short",
                width=6,
            ).decimals(0),
            graph(
                "SIP messages",
                "Requests and responses in a second, on each side.",
                {"{{side}} {{direction}}": rate("side, direction", "sip_messages_total")},
                unit=PER_SECOND,
                width=6,
            ),
            graph(
                "SIP failures",
                "In a minute: requests that we refused, ours that got no answer, messages dropped, and bugs.",
                {
                    "refused: {{cause}}, {{side}}": per_minute("side, cause", "sip_refusals_total"),
                    "no answer, {{side}}": per_minute("side", "sip_timeouts_total"),
                    "dropped: {{reason}}, {{side}}": per_minute("side, reason", "sip_dropped_total"),
                    "bugs": per_minute("", "sip_faults_total"),
                },
                unit=PER_MINUTE,
                sparse=True,
                width=6,
            ),
            graph(
                "SIP set-up time, 95th percentile",
                "From an INVITE coming in to our 200 going out.",
                {"{{instance}}": quantile(0.95, "instance", "sip_setup_seconds")},
                unit="s",
                width=6,
            ).no_value("No INVITEs"),
        ],
        "Node: control API": [
            graph(
                "API errors",
                "Refused requests in a second: 4xx is the caller's fault, and 503 is a node that cannot take the change.",
                {"{{status}}": rate("status", "api_responses_total", 'status=~"[45].."')},
                unit=PER_SECOND,
                levels=bad_from(0.1),
                sparse=True,
                width=12,
            ),
            graph(
                "API successes",
                "Other answers in a second: 201 is a new call or participant, and 204 one that ended.",
                {"{{status}}": rate("status", "api_responses_total", 'status!~"[45].."')},
                unit=PER_SECOND,
                stacked=True,
                sparse=True,
                width=12,
            ),
        ],
        "Node: store": [
            graph(
                "Write time, 99th percentile",
                "The time that one write to the store takes; a change through the API waits for it.",
                {"{{instance}}": quantile(0.99, "instance", "state_write_seconds")},
                unit="s",
                levels=bad_from(0.1),
                width=8,
            ),
            graph(
                "Unsaved and stranded calls",
                "Calls with changes that the store has not taken, and stored calls whose ports cannot be opened.",
                {
                    "{{instance}} unsaved": series("state_unsaved_calls"),
                    "{{instance}} stranded": series("state_stranded_calls"),
                },
                unit="short",
                width=8,
            ).decimals(0),
            graph(
                "Store errors",
                "Failed writes in a minute; there should be none.",
                {"{{instance}}": per_minute("instance", "state_errors_total")},
                unit=PER_MINUTE,
                levels=bad_from(1),
                width=8,
            ),
        ],
        "Node: process": [
            graph(
                "CPU",
                "Processor time, where 100% is one core; each call runs on one core.",
                {"{{instance}}": rate("instance", "process_cpu_seconds_total")},
                unit="percentunit",
                width=9,
            ),
            graph(
                "Memory",
                "Resident memory, which should follow the number of participants.",
                {"{{instance}}": series("process_resident_memory_bytes")},
                unit="bytes",
                width=9,
            ),
            tiles(
                "Uptime and version",
                "The time since each node started, and the release that it runs.",
                {
                    "{{instance}}, {{version}}": f"(time() - {series('process_start_time_seconds')})"
                    f" * on (job, instance) group_left (version) {series('build_info')}"
                },
                unit="s",
                levels=NEUTRAL,
                width=6,
            ).height(8),
        ],
    }
    return page("detail", "MCPTT relay: partner or node", "One partner or one node in detail.", rows)
