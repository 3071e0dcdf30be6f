"""Leaving a file that is still being copied for the next run."""

import time
from collections.abc import Callable

from tfpipe.archive import Listing


def settled(find: Callable[[], Listing], seconds: float) -> Listing:
    """What `find` lists. If any of it changed within `seconds`, wait, and skip what has changed again."""
    listing = find()
    newest = max((entry.modified for entry in listing.entries), default=0.0)
    if (wait := min(newest + seconds - time.time(), seconds)) > 0:
        time.sleep(max(wait, seconds / 2))
        later = {entry.name: entry.signature for entry in find().entries}
        growing = {entry.name for entry in listing.entries if later.get(entry.name) != entry.signature}
        listing.entries = [entry for entry in listing.entries if entry.name not in growing]
        listing.skipped += [
            (name, "It is still being written. The next run will take it.") for name in sorted(growing)
        ]
    return listing
