"""Writes reference.md from the source's signatures and docstrings, in the order of the table in api.md."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import mgenkf_torch as mg
from mgenkf_torch.calibration.assembly import of_functions, of_models
from mgenkf_torch.calibration.settings import Settings

DOCS = Path(__file__).parent
HEADER = """# API reference

[Python API](api.md) is the overview. This page is generated from the docstrings by `python docs/write_reference.py`.
"""


def parsed(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))).body[0]


def arguments_of(function):
    """As the source has them, so that the names of types are not spelled out."""
    arguments = parsed(function).args
    for leading in (arguments.posonlyargs, arguments.args):
        leading[:] = [each for each in leading if each.arg not in ("self", "cls")]
    return ast.unparse(arguments)


def fields_of(dataclass, left_out=()):
    signature = inspect.signature(dataclass).parameters
    fields = {
        node.target.id: ast.unparse(node)
        for base in reversed(dataclass.__mro__)
        if base.__module__.startswith("mgenkf_torch")
        for node in parsed(base).body
        if isinstance(node, ast.AnnAssign)
    }
    by_keyword = any(each.kind is each.KEYWORD_ONLY for each in signature.values())
    return ", ".join(["*"] * by_keyword + [fields[name] for name in signature if name not in left_out])


def signature_of(name, thing):
    if not inspect.isclass(thing):
        returned = parsed(thing).returns
        return f"{name}({arguments_of(thing)})" + (f" -> {ast.unparse(returned)}" if returned else "")
    if hasattr(thing, "__dataclass_fields__") or hasattr(thing, "_fields"):
        return f"{name}({fields_of(thing)})"
    own = getattr(thing.__init__, "__module__", "").startswith("mgenkf_torch")
    return f"{name}({arguments_of(thing.__init__) if own else ''})"


def forms_of_calibrate():
    """It passes its `**options` on, to a builder that depends on its first argument."""
    shared = arguments_of(mg.calibrate).partition("*, ")[2].partition(", **")[0]
    settings = fields_of(Settings, left_out=("seed", "tuning")).removeprefix("*, ")
    forms = [f"calibrate(experiment: ConfigSource | None=None, /, overrides=None, *, {shared}) -> Result"]
    for builder in (of_models, of_functions):
        own = arguments_of(builder).replace(", *, ", ", /, *, ").partition(", **")[0]
        forms.append(f"calibrate({own}, {settings}, {shared}) -> Result | list[Result]")
    return forms


def wrapped(signature):
    """Lines break only between arguments."""
    lines = re.sub(r"(?<!,) |(?<=,) (?![*/]|\w+[:=])", "\xa0", signature.replace(" = ", "="))
    return textwrap.fill(lines, 100, subsequent_indent="    ", break_on_hyphens=False).replace("\xa0", " ")


def entry(name, thing):
    code = "\n\n".join(map(wrapped, forms_of_calibrate() if thing is mg.calibrate else [signature_of(name, thing)]))
    text = inspect.getdoc(thing) or ""
    assert text and not text.startswith(f"{name}("), f"{name} needs a docstring"
    return f"```text\n{code}\n```\n\n{text}\n"


def reference():
    parts, left = [HEADER], set(mg.__all__)
    for purpose, names in re.findall(r"^\| (.+?) \| (.*`.*) \|$", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE):
        parts.append(f"## {purpose}\n")
        owner = None
        for name in re.findall(r"`(\w+)[`(]", names):
            if name in left:
                left.remove(name)
                owner = getattr(mg, name)
                parts += [f"### {name}\n", entry(name, owner)]
            elif inspect.isclass(owner) and callable(getattr(owner, name, None)):
                parts.append(entry(f"{owner.__name__}.{name}", getattr(owner, name)))
    assert not left, f"add {sorted(left)} to the table in api.md"
    return "\n".join(parts)


if __name__ == "__main__":
    (DOCS / "reference.md").write_text(reference(), "utf-8")
