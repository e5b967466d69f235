"""The public surface of whichever bignet is imported. `surface.json` is what this gave for release 0.1.0."""

import argparse
import inspect

import bignet
import bignet.estimation
from bignet.cli import _parser


def arguments(function):
    return [
        {"name": each.name, "keyword_only": each.kind == each.KEYWORD_ONLY, "required": each.default is each.empty}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in inspect.signature(function).parameters.values()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def names():
    """Each public name and attribute, with its arguments if it is a function."""
    found = {}
    for module in (bignet, bignet.estimation):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments(thing) if inspect.isfunction(thing) else []
            if not inspect.isclass(thing):
                continue
            for base in (base for base in thing.__mro__ if base.__module__.startswith("bignet")):
                for member in (*vars(base), *vars(base).get("__annotations__", ())):
                    if not member.startswith("_"):
                        own = getattr(thing, member, None)
                        found[f"{path}.{member}"] = arguments(own) if inspect.isfunction(own) else []
    return found


def flags():
    """For each command, how many values each flag takes, and its choices."""
    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: {
            flag: {"values": action.nargs, "choices": sorted(action.choices or ())}
            for action in command._actions
            for flag in action.option_strings
        }
        for name, command in commands.choices.items()
    }
