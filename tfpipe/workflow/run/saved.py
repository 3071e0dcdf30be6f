"""What a step has found, kept beside the results, so that a rerun repeats it only if its inputs differ."""

import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any

import numpy as np

import tfpipe
from tfpipe.core.arrays import Array
from tfpipe.core.settings import digest
from tfpipe.io.folder import Folder


class SavedStep:
    """One file, which begins with a hash of the `inputs` that its content follows from."""

    def __init__(self, out: Folder, name: str, *inputs: Any) -> None:
        self.out = out
        self.name = f"sweep/{name}.step"
        self.key = digest(tfpipe.__version__, inputs).encode()

    def read(self) -> bytes | None:
        with suppress(FileNotFoundError):
            if self.out.read(self.name, 0, len(self.key)) == self.key:
                return self.out.read(self.name, len(self.key))
        return None

    def write(self, content: bytes) -> None:
        self.out.write(self.name, [self.key, content], durable=False)

    def load(self, classes: Sequence[type] = ()) -> Any:
        """What was given to `save`, in which the only dataclasses are these `classes`; or else None."""
        if content := self.read():
            with suppress(Exception), np.load(io.BytesIO(content)) as arrays:  # or it is computed again
                by_name = {each.__name__: each for each in classes}
                return _restored(json.loads(arrays["tree"].item()), arrays, by_name)
        return None

    def save(self, value: Any) -> None:
        """Dataclasses, dicts, lists and tuples, of arrays and plain values."""
        arrays: list[Array] = []
        tree = json.dumps(_flattened(value, arrays))
        content = io.BytesIO()
        np.savez(content, *arrays, tree=tree)
        self.write(content.getvalue())


def _flattened(value: Any, arrays: list[Array]) -> Any:
    """A container becomes its kind and its content. An array joins the `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return ["array", f"arr_{len(arrays) - 1}"]
    if is_dataclass(value):
        return [type(value).__name__, _flattened(vars(value), arrays)]
    if isinstance(value, dict):
        return ["dict", {key: _flattened(item, arrays) for key, item in value.items()}]
    if isinstance(value, list | tuple):
        return [type(value).__name__, [_flattened(item, arrays) for item in value]]
    return value.item() if isinstance(value, np.generic) else value


def _restored(tree: Any, arrays: Any, classes: dict[str, type]) -> Any:
    if not isinstance(tree, list):
        return tree
    kind, content = tree
    if kind == "array":
        return arrays[content]
    if kind == "dict":
        return {key: _restored(item, arrays, classes) for key, item in content.items()}
    if kind in ("list", "tuple"):
        items = [_restored(item, arrays, classes) for item in content]
        return items if kind == "list" else tuple(items)
    return classes[kind](**_restored(content, arrays, classes))
