"""The files that a WFDB header names. Listing needs them, and cannot wait for a full parse of each header."""

import posixpath

from tfpipe.io.tree import Tree


def wfdb_parts(tree: Tree, path: str, *, is_segment: bool = False) -> list[str]:
    """The signal files and segment headers of the header at `path`, as far as they exist."""
    try:
        text = tree.file(path).read().decode("ascii", "ignore")
    except OSError:
        return []  # the reader meets the same error, and reports it for this record
    firsts = [words[0] for line in text.splitlines() if (words := line.split()) and words[0][0] != "#"]
    segmented = bool(firsts) and "/" in firsts[0] and not is_segment
    parts = []
    for name in dict.fromkeys(firsts[1:]):
        if found := tree.locate(posixpath.join(posixpath.dirname(path), name + ".hea" * segmented)):
            parts += [found, *(wfdb_parts(tree, found, is_segment=True) if segmented else ())]
    return list(dict.fromkeys(parts))
