"""Prefect's settings, read without importing it: that takes seconds, and starts its analytics."""

import os
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

DEFAULTS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    # Making a new database can take longer than Prefect's own limit of 20 s.
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}


def _toml(path: str | Path) -> dict[str, Any]:
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8"))
    except (OSError, ValueError):  # Prefect reports a file that it cannot read
        return {}


def _variables(table: dict[str, Any], prefix: str = "PREFECT") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        name = f"{prefix}_{key.upper()}"
        yield from _variables(value, name) if isinstance(value, dict) else [(name, value)]


def user_settings() -> dict[str, Any]:
    """By their names as environment variables, from each of Prefect's sources in its order of precedence."""
    given = dict(_variables(_toml("pyproject.toml").get("tool", {}).get("prefect", {})))
    given.update(_variables(_toml("prefect.toml")))
    if os.path.isfile(".env"):
        from dotenv import dotenv_values

        given.update((name, value) for name, value in dotenv_values(".env").items() if name[:8] == "PREFECT_")
    given.update(os.environ)
    home = Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser()
    profiles = _toml(given.get("PREFECT_PROFILES_PATH") or home / "profiles.toml")
    active = os.environ.get("PREFECT_PROFILE") or profiles.get("active")
    return {**profiles.get("profiles", {}).get(active, {}), **given}


def apply_defaults() -> None:
    given = user_settings()
    os.environ.update({name: value for name, value in DEFAULTS.items() if name not in given})


def server_is_configured() -> bool:
    return bool(user_settings().get("PREFECT_API_URL"))
