"""Pieces of queries, narrowed by the dashboards' variables."""

from collections.abc import Mapping

PREFIX = "mcptt_relay_"
JOB = 'job="mcptt-relay"'
INSTANCE = 'instance=~"$instance"'
PARTNER = 'partner=~"$partner"'
# Calls with no controller are counted under this partner.
REMOTE = 'partner!="none"'
# The drops that happen in a healthy call.
ROUTINE = "ack_not_due|echo|no_permission|no_procedure|not_floor_control|rtcp|split"


def everywhere(expression: str) -> str:
    """The same query, whatever the variables say."""
    return expression.replace("$instance", ".+").replace("$partner", ".+")


def series(metric: str, *matchers: str) -> str:
    return f"{PREFIX}{metric}{{{', '.join((INSTANCE, *matchers))}}}"


def total(by: str, expression: str) -> str:
    return f"sum by ({by}) ({expression})" if by else f"sum({expression})"


def level(by: str, metric: str, *matchers: str) -> str:
    """The sum of a gauge."""
    return total(by, series(metric, *matchers))


def rate(by: str, metric: str, *matchers: str, window: str = "$__rate_interval") -> str:
    """The sum of a counter's growth in a second."""
    return total(by, f"rate({series(metric, *matchers)}[{window}])")


def per_minute(by: str, metric: str, *matchers: str) -> str:
    return f"60 * {rate(by, metric, *matchers)}"


def quantile(share: float, by: str, histogram: str, *matchers: str) -> str:
    buckets = rate(f"le, {by}" if by else "le", f"{histogram}_bucket", *matchers)
    return f"histogram_quantile({share}, {buckets})"


def relabel(expression: str, target: str, text: str, source: str, pattern: str) -> str:
    """Sets the label `target` to `text` wherever the label `source` matches."""
    return f'label_replace({expression}, "{target}", "{text}", "{source}", "{pattern}")'


def in_words(expression: str, label: str, words: Mapping[str, str]) -> str:
    """Puts these words in place of a label's values."""
    for value, text in words.items():
        expression = relabel(expression, label, text, label, value)
    return expression


def granted_on_time(urgency: str, window: str) -> str:
    """The share of presses that were granted within 300 ms, of those that did not have to wait for a talker."""
    chosen = ("partner", "floor_presses_total", PARTNER, f'urgency="{urgency}"')
    on_time, due = (rate(*chosen, result, window=window) for result in ('result="in_time"', 'result!="busy"'))
    return f"{on_time} / ({due} > 0)"


def answered_on_time(by: str) -> str:
    """The share of the last five minutes' requests that had an answer within 300 ms. With none, it has no value."""
    on_time = rate(by, "floor_access_seconds_bucket", PARTNER, 'le="0.3"', window="5m")
    return f"{on_time} / ({on_time} + {rate(by, 'floor_unanswered_total', PARTNER, window='5m')} > 0)"


def speech_loss(by: str) -> str:
    """The share of a partner's packets that never came. It has no value while nobody there talks."""
    lost, received = (rate(by, f"speech_{fate}_total", PARTNER, REMOTE) for fate in ("lost", "received"))
    return f"{lost} / ({lost} + {received} > 0)"


def speech_jitter(by: str) -> str:
    """The gauge keeps its last value through a silence, so it is shown only while speech comes."""
    speaks = f"rate({series('speech_received_total', PARTNER, REMOTE)}[$__rate_interval]) > 0"
    jitter = f"avg_over_time({series('speech_jitter_seconds', PARTNER, REMOTE)}[$__rate_interval])"
    return f"max by ({by}) ({jitter} and {speaks})"
