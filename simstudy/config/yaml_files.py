"""A user's YAML file, read as people save and type it."""

import re
from pathlib import Path
from typing import Any

import yaml

from estimators.file_formats.grids import encodings
from simstudy.errors import StudyError

MOST_VALUES = 50_000
_LABELS = ("arms", "label", "description", "provenance")  # keys whose values are text, however they look
_MISLEADING = re.compile(r"[-+]?(0[\d_]+|[\d_]+(:\d+)+(\.\d*)?)")  # YAML 1.1 reads 010 as 8, and 1:1 as 61
_SECTIONS = ("defaults", "design", "models", "methods", "targets")
_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """As in OmegaConf, 1e-3 is a number, a date is text, a path is read, and a repeated key is refused."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if key.tag != f"{_TAG}str":
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"found duplicate key {key.value}", problem_mark=key.start_mark
                )
            seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_path(self, suffix: str, node: Any) -> Path:
        return Path(*self.construct_sequence(node))


_Loader.add_implicit_resolver(f"{_TAG}float", re.compile(r"[-+]?\d[\d_]*(\.[\d_]*)?[eE][-+]?\d+$"), None)
_Loader.add_constructor(f"{_TAG}timestamp", _Loader.construct_yaml_str)
_Loader.add_multi_constructor(f"{_TAG}python/object/apply:pathlib.", _Loader.construct_path)


def decode(path: Path) -> str:
    content = path.read_bytes()
    try:
        return content.decode(encodings(content, None)[0]).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise StudyError(f"{path} is neither UTF-8 nor UTF-16. Save it as UTF-8.") from error


def package_of(text: str) -> str | None:
    """What a header such as "# @package _global_" names. Headers come before any other line."""
    for line in text.splitlines():
        if not line.strip():
            continue
        if not re.match(r"\s*#\s*@", line):
            break
        words = line.partition("@")[2].split()
        if len(words) != 2:
            raise StudyError(
                f"A header needs a key and one value, as in '# @package _global_', not {line!r}."
            )
        if words[0] == "package":
            return words[1]
    return None


def load(text: str, path: Path) -> Any:
    loader = _Loader(text)
    try:
        root = loader.get_single_node()
        if root is None:
            return {}
        if _expanded_size(root, {}) > MOST_VALUES:
            raise StudyError(
                f"With its aliases written out, {path} has over {MOST_VALUES:,} values, which is the limit."
            )
        _keep_as_typed(root, path, is_label=False, seen=set())
        _drop_empty_sections(root)
        return loader.construct_document(root)
    except RecursionError:
        raise StudyError(f"Cannot read {path}: it is nested too deeply, or an alias holds itself.") from None
    except yaml.YAMLError as error:
        problem = str(error).replace('in "<unicode string>",', "at")
        raise StudyError(f"Cannot read {path}: {' '.join(problem.split())}") from None
    finally:
        loader.dispose()


def _expanded_size(node: yaml.Node, sizes: dict[int, int]) -> int:
    """The number of values, counted without writing any alias out. `sizes` remembers each node's."""
    if id(node) in sizes:
        return sizes[id(node)]
    size = 1
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            size += _expanded_size(key, sizes) + _expanded_size(value, sizes)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            size += _expanded_size(item, sizes)
    sizes[id(node)] = size
    return size


def _drop_empty_sections(root: yaml.Node) -> None:
    """A heading with nothing under it changes nothing, whereas a written null removes what is inherited."""

    def is_empty_section(key: yaml.Node, value: yaml.Node) -> bool:
        return key.value in _SECTIONS and value.tag == f"{_TAG}null" and value.value == ""

    if isinstance(root, yaml.MappingNode):
        root.value = [(key, value) for key, value in root.value if not is_empty_section(key, value)]


def _keep_as_typed(node: Any, path: Path, is_label: bool, seen: set[int], in_flow: bool = False) -> None:
    """Mark as text the labels, and whatever YAML would misread. `in_flow` is within braces or brackets."""
    if isinstance(node, yaml.ScalarNode):
        _keep_scalar(node, path, is_label, in_flow)
        return
    if id(node) in seen:
        return
    seen.add(id(node))
    if isinstance(node, yaml.MappingNode):
        for key, value in node.value:
            _keep_as_typed(value, path, key.value in _LABELS, seen, bool(node.flow_style))
    else:
        for item in node.value:
            _keep_as_typed(item, path, is_label, seen, bool(node.flow_style))


def _keep_scalar(node: yaml.ScalarNode, path: Path, is_label: bool, in_flow: bool) -> None:
    if node.style:  # it is in quotes, or a block of text
        return
    if in_flow and node.value.count("(") > node.value.count(")"):
        raise StudyError(
            f"In {path}, line {node.start_mark.line + 1}, a comma ends the value after {node.value!r}, "
            "because it is within braces or square brackets. Put the whole value in quotes."
        )
    if _MISLEADING.fullmatch(node.value) or (is_label and node.tag != f"{_TAG}null"):
        node.tag = f"{_TAG}str"
