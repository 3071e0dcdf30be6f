"""The one mechanism behind the formats, representations, poolings, measures, reducers and classifiers."""

import re
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NamedTuple, Protocol, TypeVar

from tfpipe.core.errors import InputError, reason, suggestion
from tfpipe.core.fingerprint import same_source
from tfpipe.core.settings import Settings

PLUGIN_GROUP = "tfpipe.plugins"
REGISTRIES: dict[str, "Registry[Any]"] = {}
"""The registries whose modules have been imported, by what they hold."""
ADOPTED_VERSION: ContextVar[str] = ContextVar("adopted_version", default="")
"""The client's fingerprint of the entry that a worker is registering. The worker could not compute the same:
it may lack the source, and a closure's values may have changed since the client registered it."""

_loading = threading.RLock()
_tried: set[str] = set()


class RegistryEntry(Protocol):
    """Each entry owns its options, so that adding one changes no class that others share."""

    @property
    def summary(self) -> str: ...

    @property
    def options(self) -> type[Settings]: ...


E = TypeVar("E", bound=RegistryEntry)


class Choice(NamedTuple):
    """An entry's name, with values for its options."""

    name: str
    options: Any


@dataclass(frozen=True)
class Extension:
    """An entry that is not built in. It came from an installed `plugin`, or else from the user's program."""

    what: str
    name: str
    version: str
    """The fingerprint, which changes when the entry's results may."""
    plugin: str | None
    register: Callable[[], None] | None
    """Adds the program's entry in another process. A plugin is installed there instead."""

    def adopt(self) -> None:
        """Have this entry in this process too. Raises LookupError if its plugin is missing or differs."""
        registry = REGISTRIES[self.what]
        present = registry.extensions.get(self.name) if self.name in registry else None
        if present and present.version == self.version:
            return
        register = self.register
        if register is None:
            if not (present and same_source(present.version, self.version)):
                fault = "has another version of" if present else "lacks"
                raise LookupError(
                    f"{fault} the plugin {self.plugin}, which has the {self.what} '{self.name}'"
                )
            # A plugin's state may differ between processes, as a count of calls does.
            register = registry.registrations[self.name]
        adopting = ADOPTED_VERSION.set(self.version)
        try:
            register()
        finally:
            ADOPTED_VERSION.reset(adopting)


class Registry(Mapping[str, E]):
    """Entries by name. Installed plugins are loaded when a name is not found, or all names are asked for."""

    def __init__(
        self,
        what: str,
        built_in: dict[str, E],
        aliases: Mapping[str, str] | None = None,
        spellings: Mapping[str, str] | None = None,
    ) -> None:
        """`spellings` gives, for some entries, the names that papers use for them, set off by commas."""
        self.what = what
        self.aliases = dict(aliases or {})
        self._spellings = {
            _alphanumeric(other): name
            for name, others in (spellings or {}).items()
            for other in others.split(",")
        }
        self.built_in = dict(built_in)
        self._entries = dict(built_in)
        self.extensions: dict[str, Extension] = {}
        self.registrations: dict[str, Callable[[], None]] = {}
        """For each extension, the call that adds it again."""
        REGISTRIES[what] = self

    def __getitem__(self, name: str) -> E:
        name = self.aliases.get(name, name)
        if name not in self._entries:
            load_plugins()
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        load_plugins()
        return iter(list(self._entries))

    def __len__(self) -> int:
        load_plugins()
        return len(self._entries)

    def spelt(self, spelling: str) -> str:
        """The name that `spelling` stands for, such as pca2d for 2D-PCA; or else `spelling` in lower case."""
        name = spelling.lower()
        if name in self:
            return name
        names = self._spellings | {_alphanumeric(known): known for known in (*self.aliases, *self)}
        return names.get(_alphanumeric(name), name)

    def find(self, name: str) -> E:
        """The entry. Raises InputError, with the nearest name, when there is none."""
        if name not in self:
            raise InputError(f"unknown {self.what} '{name}'. {suggestion(str(name), self)}")
        return self[name]

    def choose(self, name: str, table: Mapping[str, Any], where: str = "") -> Choice:
        """The entry `name`, with those values of `table` that are its options."""
        return Choice(self.aliases.get(name, name), self.find(name).options.among(table, where))

    def include(self, built_in: Mapping[str, E]) -> None:
        """More built-in entries, for a registry whose entries themselves look into it."""
        self.built_in.update(built_in)
        self._entries.update(built_in)

    def add(self, name: str, entry: E, version: str, register: Callable[[], None]) -> None:
        """Add a user's entry, or replace it, as when a notebook's cell runs again."""
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or name == "none":
            raise InputError(f"'{name}' cannot name a {self.what}. Use small letters, digits and '_'.")
        if name in self.built_in or name in self.aliases:
            raise InputError(f"tfpipe has a {self.what} called '{name}'. Give yours another name.")
        plugin = _calling_plugin()
        self._entries[name] = entry
        self.registrations[name] = register
        self.extensions[name] = Extension(self.what, name, version, plugin, None if plugin else register)

    def extensions_among(self, *names: str | None) -> list[Extension]:
        return [self.extensions[name] for name in names if name and name in self and name in self.extensions]


def _alphanumeric(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.lower())


@cache
def installed_plugins() -> list[EntryPoint]:
    return sorted(entry_points(group=PLUGIN_GROUP), key=lambda plugin: plugin.name)


def load_plugins() -> None:
    """Import each plugin once. One that fails gets a warning, and only studies that need it fail."""
    with _loading:
        for plugin in installed_plugins():
            if plugin.value in _tried:
                continue
            _tried.add(plugin.value)
            try:
                loaded = plugin.load()
                if callable(loaded):
                    loaded()
            except Exception as error:  # a plugin may raise anything
                warnings.warn(f"The plugin {plugin.name} cannot be loaded: {reason(error)}", stacklevel=2)


def _calling_plugin() -> str | None:
    """The plugin whose module is registering, whether tfpipe imported it or the user did."""
    modules = {
        plugin.module: plugin.dist.name if plugin.dist else plugin.name for plugin in installed_plugins()
    }
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(sys._getframe()))
    return next((modules[caller] for caller in callers if caller in modules), None)
