"""The overview: an operator's questions, in the order in which they come."""

from grafana_foundation_sdk.builders.dashboard import DashboardLink
from grafana_foundation_sdk.models.dashboard import Dashboard

from page import TAG, Rows, page
from panels import Levels, bad_from, good_from, graph, room, tiles
from promql import INSTANCE, PARTNER, ROUTINE, access_on_time, level, per_minute, quantile, rate, series


def _detail_of(label: str) -> DashboardLink:
    other = "instance" if label == "partner" else "partner"
    chosen = f"var-{label}=${{__field.labels.{label}}}&${{{other}:queryparam}}&${{datasource:queryparam}}"
    return DashboardLink(f"This {label} in detail").url(f"/d/{TAG}-detail?{chosen}&${{__url_time_range}}")


def _decisions(by: str, decision: str) -> str:
    return per_minute(by, "floor_decisions_total", PARTNER, f'decision="{decision}"')


def _free(used: str, limit: str) -> str:
    return f"1 - {used} / {limit}"


def build() -> Dashboard:
    remote = (PARTNER, 'partner!="none"')
    lost, calls = (level("partner", metric, *remote) for metric in ("partner_lost_calls", "partner_calls"))
    # 0 if the scrape fails, then 1 on a standby, 2 while serving and 3 while draining.
    up = f'up{{job="{TAG}", {INSTANCE}}}'
    node_state = f"1 + {series('serving')} * (1 + {series('draining')}) or 0 * {up}"
    rows: Rows = {
        "Is each partner reachable?": [
            tiles(
                "Partners",
                "The share of each partner's calls whose controller answers; a partner with no calls is not shown.",
                {"{{partner}}": f"1 - {lost} / ({calls} > 0)"},
                unit="percentunit",
                levels=Levels("red", [(0.5, "orange"), (1, "green")]),
                words={0: ("Lost", "red"), 1: ("Reachable", "green")},
                empty="No calls with partners",
                width=12,
            ).data_links([_detail_of("partner")]),
            tiles(
                "Nodes",
                "Whether each node serves calls, stands by, drains, or does not answer Prometheus.",
                {"{{instance}}": node_state},
                unit="none",
                levels=good_from(1),
                words={0: ("Down", "red"), 1: ("Standby", "blue"), 2: ("Serving", "green"), 3: ("Draining", "orange")},
                width=7,
            ).data_links([_detail_of("instance")]),
            tiles(
                "Store",
                "Whether each node can save its calls; while it cannot, a restart loses what changed.",
                {"{{instance}}": series("state_up")},
                unit="none",
                levels=good_from(1),
                words={0: ("Down", "red"), 1: ("Saving", "green")},
                width=5,
            ).data_links([_detail_of("instance")]),
        ],
        "Is floor access within 300 ms for 95% of requests?": [
            tiles(
                "Answered within 300 ms",
                "The share of the last five minutes' answers to Floor Requests that were on time; the target is 95%.",
                {"{{partner}}": access_on_time("partner", "5m")},
                unit="percentunit",
                levels=Levels("red", [(0.95, "yellow"), (0.99, "green")]),
                empty="No requests",
                width=6,
            )
            .height(8)
            .decimals(1)
            .data_links([_detail_of("partner")]),
            graph(
                "Access time, 95th percentile",
                "From a Floor Request coming in to its first answer going out; partner none is a call decided here.",
                {"{{partner}}": quantile(0.95, "partner", "floor_access_seconds", PARTNER)},
                unit="s",
                levels=bad_from(0.3),
                width=10,
            ),
            graph(
                "Calls without their controller",
                "Calls whose controller stopped answering; their requests are in no access time until answered.",
                {"{{partner}}": lost},
                unit="short",
                levels=bad_from(1),
                width=8,
            ).decimals(0),
        ],
        "Who gets the floor, and who does not?": [
            graph(
                "Grants",
                "Times a minute that one of our participants got the floor, by the call's partner.",
                {"{{partner}}": _decisions("partner", "granted")},
                unit="opm",
                stacked=True,
                sparse=True,
                width=8,
            ),
            graph(
                "Denials by cause",
                "Requests denied in a minute; another_has_permission is normal, and no_resources or queue_full is not.",
                {"{{cause}}": _decisions("cause", "denied")},
                unit="opm",
                stacked=True,
                sparse=True,
                width=8,
            ),
            graph(
                "Revokes by cause",
                "Talkers stopped in a minute; steady burst_too_long points to a stuck button.",
                {"{{cause}}": _decisions("cause", "revoked")},
                unit="opm",
                stacked=True,
                sparse=True,
                width=8,
            ),
        ],
        "How busy is it? (all partners)": [
            graph(
                "Calls by role",
                "A non-controlling call follows a partner's controller; a controlling one has split, or has none.",
                {"{{role}}": level("role", "calls")},
                unit="short",
                stacked=True,
                width=8,
            ).decimals(0),
            graph(
                "Participants",
                "Our participants, by the role of their call.",
                {"{{role}}": level("role", "participants")},
                unit="short",
                stacked=True,
                width=8,
            ).decimals(0),
            graph(
                "Queue depth",
                "Requests that wait for the floor, in all calls together.",
                {"{{role}}": level("role", "queued_requests")},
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
                    "{{reason}}, {{side}}": rate("side, reason", "dropped_total", f'reason!~"{ROUTINE}"'),
                    "kernel, {{side}}": rate("side", "kernel_drops_total"),
                },
                unit="pps",
                levels=bad_from(1),
                sparse=True,
                width=12,
            ),
            graph(
                "Routine drops",
                "Packets that a healthy call drops too, such as the tail of a burst after its release.",
                {"{{reason}}, {{side}}": rate("side, reason", "dropped_total", f'reason=~"{ROUTINE}"')},
                unit="pps",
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
                "Descriptors free",
                "The unused part of the limit on open files; each port in use takes one.",
                {"{{instance}}": _free(series("process_open_fds"), series("process_max_fds"))},
            ),
        ],
    }
    return page("overview", "MCPTT relay: overview", "Whether calls across the boundary work, and if not, why.", rows)
