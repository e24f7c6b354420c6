"""Bringing the record of a stored fit from an earlier version of the format to the present one."""

from typing import Any

FORMAT_VERSION = 2


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """Its models ran without walls, and in whatever precision they were written."""
    return record | {
        "batching": {"double": False, "writable": False, "walls": []} | record.get("batching", {})
    }


_STEPS = {1: _from_version_1}


def migrate(record: dict[str, Any]) -> dict[str, Any]:
    for version in range(record["format_version"], FORMAT_VERSION):
        record = _STEPS[version](record) | {"format_version": version + 1}
    return record
