"""All that the last commit says of a store's records. Reading it takes no lock and changes nothing."""

import pandas as pd

from tfpipe.io.folder import Folder
from tfpipe.store.catalog import ROOT, DamagedCatalog, State, read_catalog, read_state
from tfpipe.store.layout import Group

OWN_COLUMNS = {
    "record": str,
    "start": float,
    "_row": int,
    "_content": str,
    "_dropped": str,
    "_sketch": object,
    "_quality": object,
    "_absent": float,
}
"""The columns of a catalogue that do not come from the archive. `_absent` is 0 for a live segment, and else
the time since which its record has been missing."""
RECORD_COLUMNS = ["record", "file", "key", "facts"]


def empty_catalog() -> pd.DataFrame:
    kinds = OWN_COLUMNS | {"label": str, "subject": str}
    return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in kinds.items()})


def joined(*catalogs: pd.DataFrame) -> pd.DataFrame:
    """By record and start. A record that has live rows keeps no absent ones: they were of an older file."""
    table = pd.concat([catalogs[0], *(each for each in catalogs[1:] if len(each))], ignore_index=True)
    table = table.fillna({column: "" for column in table if column not in OWN_COLUMNS})
    absent = table["_absent"] > 0
    if absent.any():
        table = table[~(absent & table["record"].isin(table["record"][~absent].unique()))]
    return table.sort_values(["record", "start", "_row"], ignore_index=True)


def live(catalog: pd.DataFrame) -> pd.DataFrame:
    return catalog[catalog["_absent"] == 0]


class Contents:
    """`catalogs` has a row for each live or absent segment. A group whose catalogue is `lost` has none."""

    def __init__(self, store: Folder) -> None:
        self.store = store
        self.state = read_state(store) if store.exists(ROOT) else State()
        self.catalogs: dict[str, pd.DataFrame] = {}
        self.lost: list[str] = []
        for name, group in self.state.groups.items():
            if (catalog := self._read(group.catalog)) is None:
                self.lost.append(name)
            self.catalogs[name] = empty_catalog() if catalog is None else self._with_absent(group, catalog)

    def _read(self, name: str) -> pd.DataFrame | None:
        try:
            return read_catalog(self.store, name) if name else None
        except (FileNotFoundError, DamagedCatalog):
            return None

    def _with_absent(self, group: Group, catalog: pd.DataFrame) -> pd.DataFrame:
        catalog = catalog.assign(_absent=0.0, _quality=catalog.get("_quality", b""))  # version 0.1 had none
        absent = self._read(group.absent_catalog)
        return catalog if absent is None else joined(catalog, absent)

    def records(self, name: str) -> pd.DataFrame:
        """A catalogue of files, which is empty if it cannot be had."""
        table = self._read(name)
        return (pd.DataFrame() if table is None else table).reindex(columns=RECORD_COLUMNS, fill_value="")
