"""The commands as functions.

Each starts worker processes, so a script calls them under `if __name__ == "__main__":`.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from tfpipe.commands import Summary, execute
from tfpipe.pipeline.options import Options, Place
from tfpipe.pipeline.predict import scoring as prediction


def run(study: Place, **options: Any) -> Summary:
    """`tfpipe run`. The options are its flags, such as `out` or `memory_limit`. Returns the summary."""
    return execute("run", study, Options(**options))


def ingest(study: Place, **options: Any) -> Summary:
    """`tfpipe ingest`, with the options of `run`."""
    return execute("ingest", study, Options(**options))


def stages(study: Place, **options: Any) -> Summary:
    """`tfpipe stages`, with the options of `run`."""
    return execute("stages", study, Options(**options))


def stationarity(study: Place, **options: Any) -> Summary:
    """`tfpipe stationarity`, with the options of `run`."""
    return execute("stationarity", study, Options(**options))


def predict(model: Place, paths: Place | Sequence[Place], **options: Any) -> pd.DataFrame:
    """`tfpipe predict`: a row per segment, which ends in the id of the `model`.

    In its `attrs`, "skipped" gives the reason for each record left out, and "warnings" lists those of the
    command, and "bad_channels" what was wrong with the channels. "records" and "subjects" list their calls,
    where the model makes such.
    """
    listed = list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]
    found = prediction.predict(model, listed, Options(**options))
    found.segments.attrs |= {
        "skipped": found.skipped,
        "warnings": found.warnings,
        "bad_channels": found.bad_channels,
    }
    for level in found.others.keys() - {"events"}:  # pandas cannot compare a table in `attrs`
        found.segments.attrs[level] = found.others[level].to_dict("records")
    return found.segments
