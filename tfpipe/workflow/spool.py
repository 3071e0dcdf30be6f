"""A CSV table that may be too long for memory. Its rows come some records at a time, in any order."""

import io
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from tfpipe.io.folder import Folder

IN_MEMORY = 2**22
TEXT_COLUMNS = ("record", "subject", "label", "predicted", "model")


class CsvRows(NamedTuple):
    """Some rows as text, and where those of each record end in it."""

    header: bytes
    text: bytes
    records: list[str]
    ends: list[int]

    @classmethod
    def of(cls, table: pd.DataFrame) -> "CsvRows":
        """The rows of a record must be together."""
        text = table.to_csv(index=False, header=False).encode()
        codes = np.frombuffer(text, np.uint8)
        breaks = np.flatnonzero(codes == ord("\n"))
        breaks = breaks[np.searchsorted(np.flatnonzero(codes == ord('"')), breaks) % 2 == 0]
        lasts = np.flatnonzero(~table["record"].duplicated(keep="last"))
        header = table[:0].to_csv(index=False).encode()
        return cls(header, text, table["record"].iloc[lasts].tolist(), (breaks[lasts] + 1).tolist())


class SpooledTable:
    """The rows wait in a temporary file that has no name, and come out by `repeat` and record."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._header = b""
        self._spans: dict[tuple[int, str], tuple[int, int]] = {}

    def add(self, rows: CsvRows, repeat: int = 0) -> None:
        offset = self._file.seek(0, io.SEEK_END)
        self._file.write(rows.text)
        self._header = rows.header
        for record, first, end in zip(rows.records, [0, *rows.ends], rows.ends, strict=False):
            self._spans[repeat, record] = offset + first, end - first

    def _pieces(self, keys: Iterable[tuple[int, str]]) -> Iterator[bytes]:
        yield self._header
        for key in keys:
            offset, length = self._spans.get(key, (0, 0))
            self._file.seek(offset)
            yield self._file.read(length)

    def write(self, folder: Folder, name: str) -> None:
        with folder.replacing(name) as path, path.open("wb") as file:
            file.writelines(self._pieces(sorted(self._spans)))

    @property
    def records(self) -> list[str]:
        """Those that have rows."""
        return sorted({record for _, record in self._spans})

    def read(self, records: Iterable[str] | None = None) -> pd.DataFrame:
        """All rows, or those of some records."""
        keys = sorted(self._spans) if records is None else [(0, record) for record in records]
        table: pd.DataFrame = read_exactly(io.BytesIO(b"".join(self._pieces(keys))))
        return table


def read_exactly(file: IO[bytes], **options: Any) -> Any:
    """One of our own tables, in which a record "NA" or "007" stays as it is, and so does every number."""
    texts = dict.fromkeys(TEXT_COLUMNS, str)
    return pd.read_csv(file, dtype=texts, na_filter=False, float_precision="round_trip", **options)
