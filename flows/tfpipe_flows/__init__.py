"""Prefect flows over the commands of tfpipe. Importing this package does not import Prefect."""

from tfpipe_flows.settings import apply_defaults, server_is_configured

__all__ = ["server_is_configured"]

apply_defaults()
