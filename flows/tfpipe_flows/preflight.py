"""What can be refused before Prefect is asked for anything."""

from dataclasses import replace

from tfpipe.core.errors import InputError
from tfpipe.workflow.executor import open_job, prepared
from tfpipe.workflow.ingest.survey import try_a_few
from tfpipe.workflow.options import Options
from tfpipe.workflow.predict.scoring import load_model
from tfpipe_flows.tasks import is_passing


def check(command: str, file: str, options: Options) -> None:
    """Raise InputError for a study, a model or options that cannot work. Nothing is started or written."""
    try:
        if command == "predict":
            load_model(file)
            options.cluster()
            return
        with open_job(command, file, replace(options, settle=0)) as opened:
            job = prepared(opened)
            job.listing  # noqa: B018  (a missing root, or a pattern that matches nothing, fails here)
            if command in ("run", "ingest"):  # the analyses cut their own segments
                try_a_few(job)
    except (InputError, OSError) as error:
        if not is_passing(error):  # those are for the flow's retries
            raise
