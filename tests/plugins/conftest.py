import pytest

import tfpipe.api.plugins  # noqa: F401
from tfpipe.core.registry import REGISTRIES


@pytest.fixture(autouse=True)
def _own_registrations(monkeypatch):
    """What a test registers is gone after it."""
    for registry in REGISTRIES.values():
        monkeypatch.setattr(registry, "_entries", dict(registry._entries))
        monkeypatch.setattr(registry, "extensions", {})
        monkeypatch.setattr(registry, "registrations", {})
