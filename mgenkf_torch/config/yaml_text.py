"""YAML read the way people write it, and refused where it could be misread."""

import re
from typing import Any

import yaml

from mgenkf_torch.errors import InputError

MOST_BYTES = 10_000_000
MOST_DEPTH = 32
MOST_ALIASES = 200
MOST_VALUES = 1_000_000

_TAG = "tag:yaml.org,2002:"
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+",
    "float": r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?|[-+]?\.(?:inf|Inf|INF)|\.(?:nan|NaN|NAN)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """YAML 1.2 scalars: `1e-8` is a number, `010` is ten, `no` and `1:30` are text."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth = self._aliases = 0
        self._sizes: dict[int, int] = {}

    def check_directive(self) -> bool:
        return self.prefix(5) in ("%YAML", "%TAG ") and bool(super().check_directive())

    def check_plain(self) -> bool:
        """Text may start with a per cent sign, as a time format does."""
        return self.peek() == "%" or bool(super().check_plain())

    def compose_node(self, parent: Any, index: Any) -> Any:
        mark = self.peek_event().start_mark
        is_alias = self.check_event(yaml.AliasEvent)
        self._aliases += is_alias
        self._depth += 1
        _refuse(self._depth > MOST_DEPTH, f"nesting is deeper than {MOST_DEPTH} levels; flatten it", mark)
        _refuse(self._aliases > MOST_ALIASES, f"there are more than {MOST_ALIASES} aliases; write the values out", mark)
        node = super().compose_node(parent, index)
        self._depth -= 1
        if is_alias:
            _refuse(id(node) not in self._sizes, "an alias refers to itself; remove it", mark)
        else:
            self._measure(node)
        return node

    def _measure(self, node: Any) -> None:
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        if isinstance(node, yaml.MappingNode):
            seen = set()
            for key, _ in node.value:
                _refuse(not isinstance(key, yaml.ScalarNode), "a key is not plain text; make it so", key.start_mark)
                _refuse(key.value in seen, f"the key '{key.value}' is repeated; keep one", key.start_mark)
                seen.add(key.value)
                # A column may be called 1 or 3.5; as a key it is still a name.
                key.tag = key.tag if key.tag == _TAG + "merge" else _TAG + "str"
            children = [value for _, value in node.value]
        self._sizes[id(node)] = size = 1 + sum(self._sizes[id(child)] for child in children)
        _refuse(
            size > MOST_VALUES, f"it expands to more than {MOST_VALUES} values; put data in a file", node.start_mark
        )


class _Dumper(yaml.SafeDumper):
    """Quotes any text that `_Loader` would take for a number."""


def _refuse(condition: bool, problem: str, mark: Any) -> None:
    if condition:
        raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _number(_: Any, node: Any) -> float:
    return float(re.sub(r"\.(?=inf|nan)", "", node.value.lower()).replace("d", "e"))


_Loader.yaml_implicit_resolvers = {}
for _name, _pattern in _SCALARS.items():
    for _owner in (_Loader, _Dumper):
        _owner.add_implicit_resolver(_TAG + _name, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value))
_Loader.add_constructor(_TAG + "float", _number)


def parse_yaml(text: str, origin: str) -> Any:
    # Alone, these are a delimiter or a fill value, and not YAML's punctuation.
    if text in (",", "|", ":", "-", "?", "*", "&", "\t"):
        return text
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "; indent with spaces" if "'\\t'" in str(error.problem) else ""
        raise InputError(f"{origin}{line}: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin} is not valid YAML: {' '.join(str(error).split())}") from None


def unquoted(text: str) -> Any:
    """The number or truth value that the text would be without its quotes, or else the text."""
    is_scalar = any(re.fullmatch(_SCALARS[name], text.strip()) for name in ("float", "bool"))
    return parse_yaml(text.strip(), repr(text[:40])) if is_scalar else text


def dump_yaml(content: Any) -> str:
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
