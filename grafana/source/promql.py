"""Pieces of queries, narrowed by the dashboards' variables."""

PREFIX = "mcptt_relay_"
INSTANCE = 'instance=~"$instance"'
PARTNER = 'partner=~"$partner"'
# The drops that happen in a healthy call.
ROUTINE = "ack_not_due|echo|no_permission|not_floor_control|rtcp|split"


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


def access_on_time(by: str, window: str) -> str:
    """The share of answers that took at most 300 ms. It has no value while nobody asks for the floor."""
    on_time = rate(by, "floor_access_seconds_bucket", PARTNER, 'le="0.3"', window=window)
    return f"{on_time} / ({rate(by, 'floor_access_seconds_count', PARTNER, window=window)} > 0)"
