import os
import subprocess
import sys

import pytest

from tfpipe_flows.settings import apply_defaults, server_is_configured

SOURCES = {
    "home/profiles.toml": """active = "lab"
        [profiles.lab]
        PREFECT_API_URL = "URL"
        PREFECT_SERVER_ANALYTICS_ENABLED = true""",
    "prefect.toml": 'api.url = "URL"\nserver.analytics_enabled = true',
    "pyproject.toml": '[tool.prefect]\napi.url = "URL"\nserver.analytics_enabled = true',
    ".env": "PREFECT_API_URL=URL\nPREFECT_SERVER_ANALYTICS_ENABLED=true",
}
ASK_PREFECT = """
import tfpipe_flows
from prefect.analytics import is_telemetry_enabled
from prefect.settings import get_current_settings
now = get_current_settings()
print(is_telemetry_enabled(), now.server.analytics_enabled, now.cloud.enable_orchestration_telemetry,
      now.telemetry.enable_resource_metrics, now.server.ui.show_promotional_content)
"""


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"PREFECT_HOME": str(tmp_path / "home")})


def test_prefect_finds_its_analytics_and_telemetry_off():
    assert not server_is_configured()
    answer = subprocess.run(
        [sys.executable, "-c", ASK_PREFECT], env=os.environ, capture_output=True, text=True
    )
    assert answer.stdout.split() == ["False"] * 5, answer.stderr


@pytest.mark.parametrize("source", SOURCES)
def test_what_the_user_has_set_counts_wherever_it_stands(tmp_path, source):
    (tmp_path / source).write_text(SOURCES[source])
    apply_defaults()
    assert server_is_configured()
    assert "PREFECT_SERVER_ANALYTICS_ENABLED" not in os.environ
    assert os.environ["PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY"] == "false"


def test_the_environment_outranks_the_files(tmp_path):
    (tmp_path / "prefect.toml").write_text(SOURCES["prefect.toml"])
    os.environ.update(PREFECT_API_URL="", DO_NOT_TRACK="0")
    apply_defaults()
    assert not server_is_configured()
    assert os.environ["DO_NOT_TRACK"] == "0"
