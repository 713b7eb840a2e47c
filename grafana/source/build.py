#!/usr/bin/env python3
"""Writes the dashboards as JSON, by default into grafana/dashboards."""

import argparse
import json
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

import detail
import overview
import runbook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path(__file__).resolve().parent.parent / "dashboards")
    folder: Path = parser.parse_args().folder
    for name, dashboard in {"overview": overview.build(), "detail": detail.build(), "runbook": runbook.build()}.items():
        text = json.dumps(dashboard, cls=JSONEncoder, indent=2, sort_keys=True)
        (folder / f"{name}.json").write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
