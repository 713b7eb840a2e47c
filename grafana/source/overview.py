"""The overview: an operator's questions, in the order in which they come."""

from grafana_foundation_sdk.models.dashboard import Dashboard

import status
import words
from page import Rows, page
from panels import GREY, PER_MINUTE, PER_SECOND, Levels, bad_from, graph, room, shares
from promql import (
    PARTNER,
    REMOTE,
    ROUTINE,
    granted_on_time,
    in_words,
    level,
    per_minute,
    quantile,
    rate,
    relabel,
    series,
    speech_jitter,
    speech_loss,
)


def _decisions(by: str, decision: str) -> str:
    return per_minute(by, "floor_decisions_total", PARTNER, f'decision="{decision}"')


def _by_cause(decision: str, causes: dict[str, str]) -> dict[str, str]:
    """The standard has no cause for the relay's own timeouts, so they are told apart by who decided."""
    joined = f'label_join({_decisions("partner, cause", decision)}, "both", " ", "partner", "cause")'
    by_cause = f"sum by (cause) ({relabel(joined, 'cause', 'own', 'both', 'none other')})"
    return {"{{cause}}": in_words(by_cause, "cause", causes)}


def _by_partner(query: str) -> dict[str, str]:
    return {"{{partner}}": in_words(query, "partner", words.PARTNERS)}


def _by_role(metric: str) -> dict[str, str]:
    return {"{{role}}": in_words(level("role", metric), "role", words.ROLES)}


def _free(used: str, limit: str) -> str:
    return f"1 - {used} / {limit}"


def build() -> Dashboard:
    longest_wait = f"max by (partner, urgency) ({series('floor_longest_wait_seconds', PARTNER)})"
    silent = in_words(per_minute("partner, talker", "silent_bursts_total", PARTNER), "talker", words.TALKERS)
    drops = rate("side, reason", "dropped_total", f'reason!~"{ROUTINE}"')
    rows: Rows = {
        "Is any crew cut off, and what do I do?": [
            status.headline(),
            status.alerts(),
            status.partners(),
            status.nodes(),
        ],
        "Is the floor granted within 300 ms? (the radio link is left out)": [
            shares(
                "Granted within 300 ms",
                "Of the last five minutes' routine presses, but for those made while somebody talked; 95% are due.",
                _by_partner(granted_on_time("routine", "5m")),
                levels=Levels(GREY, [(0, "red"), (0.95, "green")]),
                width=8,
            )
            .height(8)
            .decimals(1)
            .no_value("No requests"),
            shares(
                "Emergencies granted within 300 ms",
                "Of all emergency presses in the last 15 minutes, however few; 99% are due.",
                _by_partner(granted_on_time("emergency", "15m")),
                levels=Levels(GREY, [(0, "red"), (0.99, "green")]),
                width=8,
            )
            .height(8)
            .decimals(1)
            .no_value("No emergencies"),
            graph(
                "Longest wait",
                "For how long the oldest request that still waits has done so; calls watch names it.",
                {"{{partner}}, {{urgency}}": in_words(longest_wait, "partner", words.PARTNERS)},
                unit="s",
                sparse=True,
                width=8,
            ),
            graph(
                "Late or unanswered requests",
                "Requests that had no answer after 300 ms, whether or not one came later.",
                _by_partner(per_minute("partner", "floor_unanswered_total", PARTNER)),
                unit=PER_MINUTE,
                sparse=True,
                width=12,
            ),
            graph(
                "Access time, 95th percentile",
                "From a Floor Request coming in to its grant going out; routine requests that were queued are left out.",
                {
                    "{{partner}}, {{urgency}}": in_words(
                        quantile(0.95, "partner, urgency", "floor_grant_seconds", PARTNER), "partner", words.PARTNERS
                    )
                },
                unit="s",
                levels=bad_from(0.3),
                width=12,
            ),
        ],
        "Does speech come through?": [
            graph(
                "Had the floor, but was not heard",
                "Bursts in a minute that lasted a second or more, and of which no speech came; calls history names them.",
                {"{{partner}}, {{talker}}": in_words(silent, "partner", words.PARTNERS)},
                unit=PER_MINUTE,
                sparse=True,
                width=6,
            ),
            graph(
                "Speech lost",
                "The share of a partner's speech packets that never came; the line has gaps while nobody there talks.",
                _by_partner(speech_loss("partner")),
                unit="percentunit",
                levels=bad_from(0.02),
                width=6,
            ).no_value("Nobody has talked"),
            graph(
                "Speech jitter",
                "How unevenly a partner's speech packets come, as in RFC 3550; radios drop those that are too late.",
                _by_partner(speech_jitter("partner")),
                unit="s",
                levels=bad_from(0.03),
                width=6,
            ).no_value("Nobody has talked"),
            graph(
                "Calls with no answer",
                "Calls in which the partner has stopped answering. They have not been dropped.",
                _by_partner(level("partner", "partner_lost_calls", PARTNER, REMOTE)),
                unit="short",
                sparse=True,
                width=6,
            ).decimals(0),
        ],
        "Who gets the floor, and who does not?": [
            graph(
                "Grants",
                "Times a minute that one of our participants got the floor, by the call's partner.",
                _by_partner(_decisions("partner", "granted")),
                unit=PER_MINUTE,
                stacked=True,
                sparse=True,
                width=8,
            ),
            graph(
                "Denials by cause",
                "Requests denied in a minute; it is normal that someone else talks, and not that the queue is full.",
                _by_cause("denied", words.DENIALS),
                unit=PER_MINUTE,
                stacked=True,
                sparse=True,
                width=8,
            ),
            graph(
                "Revokes by cause",
                "Talkers stopped in a minute; if they keep talking too long, a button may be stuck.",
                _by_cause("revoked", words.REVOKES),
                unit=PER_MINUTE,
                stacked=True,
                sparse=True,
                width=8,
            ),
        ],
        "How busy is it? (all partners)": [
            graph(
                "Calls by role",
                "The floor is decided here in a call that is parted from its partner, or that has none.",
                _by_role("calls"),
                unit="short",
                stacked=True,
                width=8,
            ).decimals(0),
            graph(
                "Participants",
                "Our participants, by the role of their call.",
                _by_role("participants"),
                unit="short",
                stacked=True,
                width=8,
            ).decimals(0),
            graph(
                "Queue depth",
                "Requests that wait for the floor, in all calls together.",
                _by_role("queued_requests"),
                unit="short",
                stacked=True,
                width=8,
            ).decimals(0),
        ],
        "Is anything dropped? (all partners)": [
            graph(
                "Drops that need a look",
                "Packets dropped for a reason that no healthy call has, or lost to a full receive buffer.",
                {
                    "{{reason}}, {{side}}": in_words(drops, "reason", words.DROPS),
                    "kernel, {{side}}": rate("side", "kernel_drops_total"),
                },
                unit=PER_SECOND,
                levels=bad_from(1),
                sparse=True,
                width=12,
            ),
            graph(
                "Routine drops",
                "Packets that a healthy call drops too, such as the tail of a burst after its release.",
                {"{{reason}}, {{side}}": rate("side, reason", "dropped_total", f'reason=~"{ROUTINE}"')},
                unit=PER_SECOND,
                sparse=True,
                width=12,
            ),
        ],
        "How much room is left?": [
            room(
                "Ports free",
                "The unused part of each side's range; at none, new calls get 503.",
                {"{{instance}}, {{side}}": _free(series("port_sets"), series("port_sets_limit"))},
            ),
            room(
                "Calls free",
                "The unused part of limits.calls; at none, new calls get 503.",
                {"{{instance}}": _free(level("instance", "calls"), level("instance", "calls_limit"))},
            ),
            room(
                "Open files free",
                "The unused part of the limit on open files; each port in use takes one.",
                {"{{instance}}": _free(series("process_open_fds"), series("process_max_fds"))},
            ),
        ],
    }
    return page("overview", "MCPTT relay: overview", "Whether calls across the boundary work, and if not, why.", rows)
