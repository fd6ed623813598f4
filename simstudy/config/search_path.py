"""A user's config folder, as a Hydra config source that comes before the built-in configs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from simstudy.config.yaml_files import decode, load, package_of
from simstudy.errors import StudyError

SUFFIXES = (".yaml", ".yml")


class UserConfigSource(ConfigSource):
    """Only the files in groups count, so that a user's config.yaml does not replace the built-in one."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def _file(self, config_path: str) -> Path | None:
        stem = re.sub(r"\.ya?ml$", "", config_path)
        candidates = [Path(self.path, stem + suffix) for suffix in SUFFIXES]
        found = [path for path in candidates if path.is_file()]
        if len(found) > 1:
            raise StudyError(f"Both {found[0]} and {found[1].name} exist. Remove one.")
        if not found or stem.strip("/") in ("config", "schema"):
            return None
        return found[0]

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        names = set()
        for path in Path(self.path, config_path).iterdir():
            if path.is_dir():
                if results_filter != ObjectType.CONFIG and path.name != "__pycache__":
                    names.add(path.name)
            elif results_filter != ObjectType.GROUP and self.is_config(str(Path(config_path, path.name))):
                names.add(path.stem)
        return sorted(names)

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        assert path is not None
        text = decode(path)
        config = OmegaConf.create(load(text, path))
        return ConfigResult(self.provider, self.full_path(), config, header={"package": package_of(text)})


class _UserFolderPlugin(SearchPathPlugin):
    """Hydra cannot forget a plugin, so this one does nothing outside `searched_first`."""

    folder: Path | None = None

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.folder is not None:
            search_path.prepend("command-line", f"user://{self.folder}", SearchPathQuery(provider="main"))


@contextmanager
def searched_first(folder: Path | None) -> Iterator[None]:
    """A Hydra that is started within this looks in the folder first."""
    if folder is not None:
        Plugins.instance().register(UserConfigSource)
        Plugins.instance().register(_UserFolderPlugin)
    _UserFolderPlugin.folder = folder
    try:
        yield
    finally:
        _UserFolderPlugin.folder = None
