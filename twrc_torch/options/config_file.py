"""Reads options from YAML files."""

import itertools
import re
from pathlib import Path
from typing import Any

import yaml

from twrc_torch._files import decode_text

_MAX_BYTES, _MAX_VALUES = 2**20, 100_000


class _TextLoader(yaml.BaseLoader):
    """Leaves every value as text, so `10:14:1` is not base 60 and no tag can run code."""

    def construct_document(self, node: yaml.Node) -> Any:
        """Aliases of aliases can make a few lines stand for billions of values."""
        waiting, count = [node], 0
        while waiting:
            if isinstance(last := waiting.pop(), yaml.ScalarNode):
                count += len(last.value) // 100
            else:
                is_mapping = isinstance(last, yaml.MappingNode)
                waiting += itertools.chain(*last.value) if is_mapping else last.value
                count += len(last.value)
            if count > _MAX_VALUES:
                problem = f"with its aliases it has more than {_MAX_VALUES} values, the limit"
                raise yaml.MarkedYAMLError(None, None, problem, node.start_mark)
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping = {}
        for key_node, value_node in node.value:
            key = str(self.construct_object(key_node)).strip().lower().lstrip("-").replace("-", "_")
            if key in mapping:
                raise yaml.MarkedYAMLError(
                    None, None, f"{key!r} is given twice", key_node.start_mark
                )
            mapping[key] = self.construct_object(value_node, deep)
        return mapping


def read_options(path: str | Path) -> dict[str, Any]:
    """The file's mapping, keys in lower case with underscores. `null` leaves an option out."""
    with Path(path).expanduser().open("rb") as file:
        data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise ValueError(f"{path}: a configuration file may hold at most {_MAX_BYTES} bytes")
    try:  # tabs and no-break spaces count as spaces
        values = yaml.load(re.sub(r"[^\S\r\n]", " ", decode_text(data)), _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise ValueError(f"{path}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError, RecursionError):
        raise ValueError(f"{path} is not YAML text in UTF-8 or UTF-16") from None
    if not isinstance(values, dict):
        raise ValueError(f"{path} must hold lines of the form `option: value`")
    if code := next((key for key in ("module", "link") if key in values), None):
        raise ValueError(
            f"{path}: a file may not name code to run; give --{code} on the command line"
        )
    for key, value in values.items():
        if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in key + value:
            raise ValueError(f"{path}: {key!r} is not valid UTF-8; save the file as UTF-8")
    return {key: value for key, value in values.items() if value not in ("null", "~")}
