"""Prefect's settings, read without importing it."""

import os
import tomllib
from pathlib import Path

DEFAULTS = {
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
}


def _profile() -> dict[str, str]:
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    try:
        profiles = tomllib.loads(
            Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml")).read_text()
        )
    except (OSError, tomllib.TOMLDecodeError):
        return {}
    active = os.environ.get("PREFECT_PROFILE", profiles.get("active"))
    return dict(profiles.get("profiles", {}).get(active, {}))


def apply_defaults() -> None:
    profile = _profile()
    for name, value in DEFAULTS.items():
        if name not in profile:
            os.environ.setdefault(name, value)


def server_is_configured() -> bool:
    return bool(os.environ.get("PREFECT_API_URL") or _profile().get("PREFECT_API_URL"))
