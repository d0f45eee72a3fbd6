"""Reads options from YAML files."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import yaml

from twrc_torch._allowed import OWN
from twrc_torch.storage.files import read_text

_MAX_BYTES, _MAX_VALUES, _MAX_DEPTH = 2**20, 100_000, 20
_NAMING_CODE = ("module", "link", "baselines")
_Loader: Any = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # in C it is 20 times as fast


class _TextLoader(_Loader):
    """Leaves every value as text, so `10:14:1` is not base 60 and no tag can run code."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        mapping = {}
        for key_node, value_node in node.value:
            key = str(self.construct_object(key_node)).strip().lower().lstrip("-").replace("-", "_")
            if key in mapping:
                problem = f"{key!r} is given twice"
                raise yaml.MarkedYAMLError(None, None, problem, key_node.start_mark)
            mapping[key] = self.construct_object(value_node, deep)
        return mapping


def _check_size(text: str) -> None:
    """Stops at the first value too many. Aliases of aliases can stand for billions of them."""
    count, sizes = 0, dict[str | None, int]()  # of what each anchor names
    unclosed: list[tuple[str | None, int]] = []  # each list's anchor, and the count before it
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append((event.anchor, count))
            sizes[event.anchor] = _MAX_VALUES  # within itself, it never ends
            count += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = unclosed.pop()
            sizes[anchor] = count - before
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = 1 + event.value.count(",") + len(event.value) // 100
            count += sizes[event.anchor]
        elif isinstance(event, yaml.AliasEvent):
            count += sizes.get(event.anchor, 1)
        if count > _MAX_VALUES or len(unclosed) > _MAX_DEPTH:
            excess = f"{_MAX_VALUES} values" if count > _MAX_VALUES else f"{_MAX_DEPTH} levels"
            problem = f"with its aliases it has more than {excess}, the limit"
            raise yaml.MarkedYAMLError(None, None, problem, event.start_mark)  # type: ignore[arg-type]


def read_options(
    path: str | Path, known: Collection[str] = ("terminals",), given: Collection[str] = ()
) -> dict[str, Any]:
    """The file's mapping, keys in lower case with underscores. `null` leaves an option out.

    It may be a run's config.json. `known` are the command's options. The file may name code only
    for an option that is `given` as well, and so does not come from the file.
    """
    # Tabs and no-break spaces count as spaces.
    text = re.sub(r"[^\S\r\n]", " ", read_text(Path(path).expanduser(), _MAX_BYTES))
    try:
        _check_size(text)
        values = yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        last = len(text.rstrip().splitlines()) or 1
        line = min(error.problem_mark.line + 1, last) if error.problem_mark else "?"
        raise ValueError(f"{path}, line {line}: {error.problem}") from None
    except (yaml.YAMLError, UnicodeError):
        raise ValueError(f"{path} is not YAML text in UTF-8 or UTF-16") from None
    if not isinstance(values, dict):
        raise ValueError(f"{path} must hold lines of the form `option: value`")
    if "format_version" in values and isinstance(identity := values.get("identity"), dict):
        link, own = values.get("options", identity), values.get("sweep", {})
        values = _options_of_run(link, own, known, "link" in given)
    values = {key: value for key, value in values.items() if value not in ("null", "~")}
    if code := next((key for key in _NAMING_CODE if key in values.keys() - given), None):
        raise ValueError(
            f"{path}: a file may not name code to run; give --{code} on the command line"
        )
    for key, value in values.items():
        if isinstance(value, str) and "\N{REPLACEMENT CHARACTER}" in key + value:
            raise ValueError(f"{path}: {key!r} is not valid UTF-8; save the file as UTF-8")
    return {key: value for key, value in values.items() if key not in _NAMING_CODE}


def _options_of_run(link: Any, own: Any, known: Collection[str], has_link: bool) -> dict[str, Any]:
    """The link's and the command's own options, from a run's config.json.

    Every link has `terminals`, which not every command takes. With `has_link`, that flag brings the
    run's objects again.
    """
    options = {**link, **own} if isinstance(link, dict) and isinstance(own, dict) else {}
    if options.get("terminals") == "2" and "terminals" not in known:
        del options["terminals"]
    objects = [name for name in options if options[name] == OWN]
    if objects and not (has_link or "link" in options):
        raise ValueError(f"that run had an object for {objects[0]}; give it by --link or in Python")
    return {name: x for name, x in options.items() if name not in ("path", *objects)}
