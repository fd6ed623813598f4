"""A user's config folder, read as people save and type YAML."""

import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf._utils import get_yaml_loader

from estimators.reading.grids import encodings
from simstudy.errors import StudyError

SUFFIXES = (".yaml", ".yml")
_LABELS = ("arms", "label", "description", "provenance")  # keys whose values are text, however they look
_MISLEADING = re.compile(r"[-+]?(0[\d_]+|[\d_]+(:\d+)+(\.\d*)?)")  # YAML 1.1 reads 010 as 8, and 1:1 as 61
MOST_VALUES = 50_000
_TEXT = "tag:yaml.org,2002:str"


class OwnFiles(FileConfigSource):
    """Only the files in groups count, so that a config.yaml of the user's does not replace ours."""

    @staticmethod
    def scheme() -> str:
        return "own"

    def _file(self, config_path: str) -> Path | None:
        stem = re.sub(r"\.ya?ml$", "", config_path)
        found = [path for suffix in SUFFIXES if (path := Path(self.path, stem + suffix)).is_file()]
        if len(found) > 1:
            raise StudyError(f"Both {found[0]} and {found[1].name} exist. Remove one.")
        return found[0] if found and stem.strip("/") not in ("config", "schema") else None

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path) is not None

    def list(self, config_path: str, results_filter: ObjectType | None) -> Any:
        return sorted({name.removesuffix(".yml") for name in super().list(config_path, results_filter)})

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        assert path is not None
        text = _decode(path)
        header = self._get_header_dict(text[:512])
        return ConfigResult(self.provider, f"own://{self.path}", OmegaConf.create(_load(text, path)), header)


def _decode(path: Path) -> str:
    content = path.read_bytes()
    try:
        return content.decode(encodings(content, None)[0]).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise StudyError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error


def _load(text: str, path: Path) -> Any:
    loader = get_yaml_loader()(text)
    try:
        root = loader.get_single_node()
        if root is None:
            return {}
        if _expanded(root, {}) > MOST_VALUES:
            raise StudyError(
                f"With its aliases written out, {path} has over {MOST_VALUES:,} values, which is the limit."
            )
        _keep_as_typed(root, path, is_label=False, seen=set())
        return loader.construct_document(root)
    except RecursionError:
        raise StudyError(f"Cannot read {path}: it is nested too deeply, or an alias holds itself.") from None
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise StudyError(f"Cannot read {path}: {problem}") from None
    finally:
        loader.dispose()


def _expanded(node: Any, sizes: dict[int, int]) -> int:
    """The number of values, counted without writing any alias out."""
    if id(node) not in sizes:
        inner = node.value if isinstance(node, yaml.CollectionNode) else ()
        sizes[id(node)] = 1 + sum(
            _expanded(own, sizes) for item in inner for own in (item if isinstance(item, tuple) else [item])
        )
    return sizes[id(node)]


def _keep_as_typed(node: Any, path: Path, is_label: bool, seen: set[int], in_flow: bool = False) -> None:
    if isinstance(node, yaml.ScalarNode):
        if node.style:
            return
        if in_flow and node.value.count("(") > node.value.count(")"):
            raise StudyError(
                f"In {path}, line {node.start_mark.line + 1}, a comma ends the value after {node.value!r}, "
                "because it is within braces or square brackets. Put the whole value in quotes."
            )
        if _MISLEADING.fullmatch(node.value) or (is_label and not node.tag.endswith(":null")):
            node.tag = _TEXT
    elif id(node) not in seen:
        seen.add(id(node))
        pairs = node.value if isinstance(node, yaml.MappingNode) else [(None, item) for item in node.value]
        for key, value in pairs:
            label = is_label if key is None else key.value in _LABELS
            _keep_as_typed(value, path, label, seen, bool(node.flow_style))
