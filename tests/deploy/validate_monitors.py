"""Checks the Prometheus Operator's objects, a JSON array on standard input, against models made from its CRDs."""

import json
import sys

from cloudcoil.models.prometheus_operator.v1 import PrometheusRule, ServiceMonitor


def main() -> None:
    for resource in json.load(sys.stdin):
        kind = resource["kind"]
        model = ServiceMonitor if kind == "ServiceMonitor" else PrometheusRule
        model.model_validate(resource, extra="forbid", by_name=False)
        print(kind)


if __name__ == "__main__":
    main()
