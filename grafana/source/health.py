"""Queries that judge alerts, partners and nodes.

Each gives one series for each thing that it judges. The value is a `Verdict`, and the label `state` says why.
"""

from collections.abc import Mapping
from enum import IntEnum

import words
from promql import INSTANCE, JOB, PARTNER, REMOTE, answered_on_time, everywhere, in_words, level, relabel, series
from runbook import ADVICE, RULES_MISSING


class Verdict(IntEnum):
    """The higher, the worse. Only `OK` is green, and it takes evidence."""

    OK = 0
    UNKNOWN = 1
    PENDING = 2
    WARNING = 3
    CRITICAL = 4


# A partner is green for so long after its last packet.
HEARD_WITHIN_MINUTES = 2

_UP = f"up{{{JOB}, {INSTANCE}}}"
# A node that has left service discovery is remembered for a while.
_KNOWN = f"last_over_time({_UP}[5m])"
# 1 for each node, with its `pair`. One that is down is in the pair that it last named.
_NODES = "({})".format(
    " or on (instance) ".join(
        f"topk by (instance) (1, group by (instance, pair) ({source}))"
        for source in (
            series("node_info"),
            f"last_over_time({series('node_info')}[1d]) and on (instance) {_KNOWN}",
            _KNOWN,
        )
    )
)
_PAIRED = series("node_info", 'pair!=""')
_SERVING = f"({series('serving')} == 1 unless {series('address_held')} == 0)"
_HOLDING = f"{series('address_held')} == 1"
# The other node of a pair counts even if the variables leave it out.
_SERVED_PAIRS, _HOLDERS_IN_PAIR = (
    everywhere(f"count by (pair) ({_PAIRED} and on (instance) {nodes})") for nodes in (_SERVING, _HOLDING)
)
# The nodes whose calls nobody is known to serve.
_UNSERVED = f"({_NODES} unless on (instance) {_SERVING} unless on (pair) {_SERVED_PAIRS})"


def _case(by: str, verdict: Verdict, state: str, condition: str, *counts: str) -> str:
    """A verdict on each series that `condition` has. In `state`, $1 is its value, and $2 and so on are `counts`."""
    if "$1" not in state:
        return relabel(f"{verdict:d} * group by ({by}) ({condition})", "state", state, "state", "")
    labelled = f'count_values by ({by}) ("n0", {condition})'
    for n, count in enumerate(counts, start=1):
        labelled += f' * on ({by}) group_left (n{n}) count_values by ({by}) ("n{n}", {count})'
    numbers = range(len(counts) + 1)
    sources = ", ".join(f'"n{n}"' for n in numbers)
    joined = f'label_join({labelled}, "state", " ", {sources})'
    worded = relabel(joined, "state", state, "state", " ".join("(.+)" for _ in numbers))
    return f"{verdict:d} * group by ({by}, state) ({worded})"


def _first(by: str, *cases: str) -> str:
    return f" or on ({by}) ".join(cases)


def _raised(*matchers: str) -> str:
    return f"""ALERTS{{{", ".join(('alertname=~"Mcptt.+"', *matchers))}}}"""


def _named_alert(by: str, verdict: Verdict, *matchers: str) -> str:
    """A verdict on each partner that has such an alert, with that fault as its state."""
    one = f"topk by ({by}) (1, group by ({by}, alertname) ({_raised(INSTANCE, PARTNER, REMOTE, *matchers)}))"
    faults = {name: fault for name, (fault, _) in ADVICE.items()}
    worded = in_words(relabel(one, "state", "$1", "alertname", "(.+)"), "state", faults)
    return f"{verdict:d} * group by ({by}, state) ({worded})"


def alerts() -> str:
    """Those of all nodes and partners. `where` names the pair or the node, and the side and reason of drops."""
    firing, by = 'alertstate="firing"', "alertname, partner, instance, pair, side, reason, cause"
    rules_missing = relabel("absent(mcptt_relay:rules_loaded)", "alertname", RULES_MISSING, "alertname", "")
    conditions = {
        Verdict.CRITICAL: _raised(firing, 'severity="critical"'),
        Verdict.WARNING: f"{_raised(firing)} or {rules_missing}",
        Verdict.PENDING: _raised(),
    }
    judged = " or ".join(f"{verdict:d} * group by ({by}) ({one})" for verdict, one in conditions.items())
    worded = in_words(judged, "reason", words.DROPS)
    joined = f'label_join({worded}, "where", " ", "pair", "instance", "side", "reason", "cause")'
    return relabel(joined, "where", "$1", "where", " *(.*?) *")


def alerts_with(label: str, values: Mapping[str, str]) -> str:
    """The same with a further label, whose value depends on the alert's name."""
    query = alerts()
    for name, value in values.items():
        query = relabel(query, label, value, "alertname", name)
    return query


def partners(by: str = "partner") -> str:
    """The partners that have calls, or had them on a node that is out of service."""
    own_calls = series("partner_calls", PARTNER, REMOTE)
    calls, lost, split = (level(by, f"partner_{kind}calls", PARTNER, REMOTE) for kind in ("", "lost_", "split_"))
    lost_and_split = level(by, "partner_split_calls", PARTNER, REMOTE, 'cause="partner_lost"')
    hosted = level(by, "partner_hosted_calls", PARTNER, REMOTE)
    orphaned = f"max_over_time({own_calls}[1d]) > 0 and on (instance) {_UNSERVED}"
    heard = f"({series('partner_last_heard_timestamp_seconds', PARTNER, REMOTE)} and {own_calls} > 0)"
    has_wrong_key = _raised(INSTANCE, PARTNER, 'alertname="McpttPartnerKeyWrong"')
    is_critical = ('alertstate="firing"', 'severity="critical"', 'alertname!="McpttPartnerLost"')
    is_late = f"{answered_on_time(by)} < 0.95 and {calls} > 0"
    minutes = HEARD_WITHIN_MINUTES
    return _first(
        by,
        _case(by, Verdict.CRITICAL, "Its packets fail the key check", has_wrong_key),
        _case(
            by,
            Verdict.CRITICAL,
            "No answer in $1 of $2 calls; in $3 our own crews go on alone",
            f"{lost} > 0 and {lost_and_split} > 0",
            calls,
            lost_and_split,
        ),
        _case(
            by,
            Verdict.CRITICAL,
            "No answer in $1 of $2 calls; its crews are cut off from groups that we host",
            f"{lost} > 0 and {hosted} == {calls}",
            calls,
        ),
        _case(by, Verdict.CRITICAL, "No answer in $1 of $2 calls; nobody in them gets the floor", f"{lost} > 0", calls),
        _named_alert(by, Verdict.CRITICAL, *is_critical),
        _case(by, Verdict.WARNING, "$1 of $2 calls are parted from it by order, until merged", f"{split} > 0", calls),
        _case(by, Verdict.WARNING, "Answers late, or not at all", is_late),
        f"({_named_alert(by, Verdict.WARNING)} and on ({by}) {calls} > 0)",
        _case(by, Verdict.UNKNOWN, "Its node is out of service", orphaned),
        _case(by, Verdict.UNKNOWN, "Not heard since its node started", f"{heard} == 0"),
        _case(by, Verdict.UNKNOWN, f"Not heard for over {minutes} minutes", f"time() - {heard} > {60 * minutes}"),
        _case(by, Verdict.OK, "Heard lately; calls: $1", f"{calls} > 0 and on ({by}) {heard}"),
    )


def nodes() -> str:
    """Each node, with its `pair`."""
    by, serving = "instance", series("serving")
    has_no_ports = f"{series('port_sets')} >= {series('port_sets_limit')}"
    has_all_calls = f"{level(by, 'calls')} >= {level(by, 'calls_limit')}"
    is_one_of_two = f"{_NODES} and on (instance) {_HOLDING} and on (pair) {_HOLDERS_IN_PAIR} > 1"
    judged = _first(
        by,
        _case(by, Verdict.CRITICAL, "Down", f"{_UP} == 0"),
        _case(by, Verdict.CRITICAL, "Stranded calls: $1", f"{level(by, 'state_stranded_calls')} > 0"),
        _case(by, Verdict.CRITICAL, "Standing calls missing: $1", f"{level(by, 'standing_calls_missing')} > 0"),
        _case(by, Verdict.CRITICAL, "Both nodes hold the address", is_one_of_two),
        _case(by, Verdict.CRITICAL, "Has lost its address", f"{serving} == 1 unless {_HOLDING}"),
        _case(by, Verdict.CRITICAL, "Stands by, and no node serves", f"{serving} and on (instance) {_UNSERVED}"),
        _case(by, Verdict.CRITICAL, "Full", f"{has_no_ports} or {has_all_calls}"),
        _case(by, Verdict.WARNING, "Cannot save its calls", f"{series('state_up')} == 0"),
        _case(by, Verdict.WARNING, "Draining", f"{series('draining')} == 1"),
        _case(by, Verdict.OK, "Serving", f"{serving} == 1"),
        _case(by, Verdict.OK, "Standing by", f"{serving} == 0"),
        _case(by, Verdict.UNKNOWN, "No longer watched", _KNOWN),
    )
    return relabel(f"({judged}) * on (instance) group_left (pair) {_NODES}", "pair", "No pair", "pair", "")


def overall() -> str:
    """The worst verdict of all. No choice of variables makes it better, and with no node it is unknown."""
    no_node = f"{Verdict.UNKNOWN:d} * absent({series('serving')})"
    return everywhere(f"max(({alerts()}) or ({partners()}) or ({nodes()}) or {no_node})")
