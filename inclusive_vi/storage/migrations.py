"""Bringing the record of a stored fit from an earlier version of the format to the present one."""

from typing import Any

FORMAT_VERSION = 3


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Its models ran without bounds, and in whatever precision they were written."""
    return record | {
        "batching": {"double": False, "writable": False, "walls": []} | record.get("batching", {})
    }


def _from_version_2(record: dict[str, Any]) -> dict[str, Any]:
    """Its verdicts did not keep notes apart from problems, and its rows were never groups or simulations."""
    results = record.get("results", {})
    if found := results.get("diagnostics"):
        notes = list(found["messages"]) if found["trusted"] else []
        results = results | {"diagnostics": found | {"notes": notes, "not_checked": {}}}
    return record | {
        "results": results,
        "schema": record.get("schema", {}) | {"dtypes": {}, "simulations": None},
    }


_STEPS = {1: _from_version_1, 2: _from_version_2}


def migrate(record: dict[str, Any]) -> dict[str, Any]:
    for version in range(record["format_version"], FORMAT_VERSION):
        record = _STEPS[version](record) | {"format_version": version + 1}
    return record
