"""The Python reference: each public name with its signature, its docstring, and its example from examples.txt."""

import ast
import dataclasses
import inspect
import io
import re
import textwrap
from contextlib import redirect_stdout
from functools import cached_property
from pathlib import Path

import bignet
from bignet import estimation

_INTRODUCTION = """\
# Python reference

These are all the public names. Anything else may change in any release. Library calls print nothing, and raise the
errors listed here. Tables are [Arrow](https://arrow.apache.org/docs/python/) tables, with the columns of
[the input](input.md) and [the results](results.md); `table.to_pandas()` gives a data frame.

The examples run in order, from the top folder of the checkout. What one prints stands under it as a comment.

<!-- Made by `python -m tests.manual` from the docstrings and tests/manual/examples.txt. Change those, not this. -->
"""
_WIDTH = 120


def public_names():
    """With the methods and properties that a class defines itself."""
    found = {}
    for module, prefix in ((bignet, "bignet"), (estimation, "estimation")):
        for name in module.__all__:
            found[f"{prefix}.{name}"] = own = getattr(module, name)
            for key, member in vars(own).items() if inspect.isclass(own) and not issubclass(own, Exception) else ():
                if not key.startswith("_") and (inspect.isfunction(member) or _is_property(member)):
                    found[f"{prefix}.{name}.{key}"] = member
    return found


def _is_property(member):
    return isinstance(member, property | cached_property)


def reference_page():
    names, space, described, parts = public_names(), {}, {}, [_INTRODUCTION]
    text = Path(__file__).with_name("examples.txt").read_text(encoding="utf-8")
    for level, heading, code in re.findall(r"^(##+) ([^\n]+)\n(.*?)(?=^##|\Z)", text, re.MULTILINE | re.DOTALL):
        if level == "##":
            parts.append(f"## {heading}\n")
        else:
            assert heading in names, f"examples.txt has {heading} twice, or it is not public"
            assert heading.rpartition(".")[2] in code, f"the example of {heading} does not use it"
            parts += [f"### {heading}\n", _description(heading, names.pop(heading), described)]
        parts += [f"```python\n{_run(code.strip(), space)}```\n"] if code.strip() else []
    assert not names, f"tests/manual/examples.txt lacks an example of {', '.join(names)}"
    return "\n".join(filter(None, parts))


def _description(name, own, described):
    """An option that an earlier function has in the same words is only named. `described` remembers those."""
    if isinstance(own, str):
        return ""
    lines, repeated = [], {}
    for line in inspect.cleandoc(own.__doc__ or "").splitlines():
        option = re.match(r"- (`\w+`): ", line)
        if option and described.setdefault(line, name) != name:
            repeated.setdefault(described[line], []).append(option[1])
        else:
            lines.append(line)
    lines += [_wrapped(f"- {', '.join(options)}: as for `{first}`.", "  ") for first, options in repeated.items()]
    doc = re.sub(r"(?m)^(- .*|  \S.*)\n\n(?=- )", r"\1\n", "\n".join(lines).strip())
    return "\n\n".join(filter(None, [_outline(name, own), doc])) + "\n" * bool(doc or _outline(name, own))


def _outline(name, own):
    if inspect.isfunction(own):
        parameters = [each.replace(annotation=each.empty) for each in inspect.signature(own).parameters.values()]
        signature = inspect.Signature([each for each in parameters if each.name != "self"])
        return f"```\n{_wrapped(name.rpartition('.')[2] + str(signature), '    ')}\n```"
    if inspect.isclass(own) and issubclass(own, Exception):
        return f"A kind of {' and of '.join(f'`{base.__name__}`' for base in own.__bases__)}."
    fields = [each.name for each in dataclasses.fields(own)] if dataclasses.is_dataclass(own) else ()
    fields = [f"`{field}`" for field in fields or getattr(own, "_fields", ()) if not field.startswith("_")]
    return _wrapped(f"Fields: {', '.join(fields)}.", "") if fields else ""


def _wrapped(text, indent):
    return textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def _run(code, space):
    lines, shown, done = code.splitlines(), [], 0
    for statement in ast.parse(code).body:
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(ast.Module([statement], []), "examples.txt", "exec"), space)
        output = [f"# {line}".rstrip() for line in printed.getvalue().splitlines()]
        shown += [*lines[done : statement.end_lineno], *output]
        done = statement.end_lineno
    return "\n".join(shown) + "\n"
