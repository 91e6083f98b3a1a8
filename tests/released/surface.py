"""The public names, their signatures and the command line's flags, as plain data."""

import inspect

from released.calls import CALLS

import jaxhq as hq
from jaxhq.cli import main


def parameters(function):
    return [
        {
            "name": p.name,
            "kind": p.kind.name,
            "default": None if p.default is p.empty else repr(p.default),
        }
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]


def members(label, kind):
    """A signature for each public method, and None for each property."""
    public = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}
    return {f"{label}.{name}": parameters(m) if callable(m) else None for name, m in public.items()}


def signatures():
    found = {}
    for name in hq.__all__:
        member = getattr(hq, name)
        if isinstance(member, type) and issubclass(member, Exception):
            found[f"{name}({member.__base__.__name__})"] = None
            continue
        if name != "Panel":  # which only its class methods make
            found[name] = parameters(member)
        if isinstance(member, type):
            found |= members(name, member)
    for label in ("quantiles, None", "conditional", "ranks", "fixed effects"):
        fit = CALLS[f"{label}, no draws"]()
        found |= members(f"result of {label.split(',')[0]}", type(fit))
    for label in ("luck, 0, independent", "shrink", "differences"):
        found |= members(f"result of {label.split(',')[0]}", type(CALLS[label]()))
    found |= members("paper table", type(hq.table([fit])))
    return found | members("summary", type(fit.summary()))


def flags():
    return {
        f"{name} {spelling}": {
            "takes": "nothing" if getattr(option, "is_flag", False) else option.type.name,
            "repeats": option.multiple,
            "required": option.required,
            "choices": list(getattr(option.type, "choices", [])),
        }
        for name, command in {"jaxhq": main, **main.commands}.items()
        for option in command.params
        for spelling in (*option.opts, *option.secondary_opts)
    }
