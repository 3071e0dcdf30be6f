"""The versions of all that shapes a model's features. A model is not given others than it was trained on."""

from typing import Any

from tfpipe.archive.facts import READING_VERSION
from tfpipe.features.pooling import POOLINGS
from tfpipe.model.model import Model
from tfpipe.model.unpacking import Refused
from tfpipe.tfr import KINDS

READING = "the reading of recordings"


def feature_versions(model: Model) -> dict[str, int | str]:
    """As installed here. A user's function has its number, a dash, and a hash of its source."""
    poolings = [POOLINGS[member.inputs.pooling.name] for member in model.members if member.inputs.pooling]
    return (
        {READING: READING_VERSION}
        | {f"the kind '{each.kind}'": KINDS[each.kind].version for each in model.representations.values()}
        | {f"the pooling '{part.name}'": part.version for pooling in poolings for part in pooling.parts}
        | {
            f"the {each.what} '{each.name}'": each.version
            for each in model.extensions
            if each.what == "format"
        }
    )


def check_versions(model: Model, document: dict[str, Any]) -> tuple[str, ...]:
    """Raises Refused, or returns warnings. A file that states no version was written when it was 1."""
    kinds = {f"the kind '{each['kind']}'": each["version"] for each in document["representations"].values()}
    trained, warnings = document.get("versions", {}) | kinds, []
    for what, version in feature_versions(model).items():
        then = trained.get(what, 1 if isinstance(version, int) else version)
        before, now = (str(each).partition("-")[0] for each in (then, version))
        if before != now:
            raise Refused(
                f"it was trained with version {before} of {what}, and this is version {now}, which gives "
                f"other features. Use tfpipe {document['tfpipe']} and its plugins, or train it again."
            )
        if then != version:
            warnings.append(
                f"The source of {what} has changed since the model was trained. "
                "If its results have changed too, these scores are wrong."
            )
    return tuple(warnings)
