"""The public interface as data. `python tests/interface.py` prints that of the installed release."""

import inspect
import json

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.cli.parser import build_parser
from drsls_pyomo.problem import schema


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, one.default is not one.empty] for one in listed]


def describe():
    """Each callable's [name, kind, has a default] by parameter; and the members, options and keys."""
    calls, names = {}, []
    for module in (drsls, analysis, plots):
        for name in module.__all__:
            thing, title = getattr(module, name), f"{module.__name__}.{name}"
            names.append(title)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                continue
            calls[title] = parameters(thing)
            members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} if inspect.isclass(thing) else ()
            for member in sorted(member for member in members if not member.startswith("_")):
                names.append(f"{title}.{member}")
                if inspect.isroutine(method := getattr(thing, member, None)) and callable(method):
                    calls[names[-1]] = parameters(method)
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        names += [f"drsls {command} {flag}" for action in parser._actions for flag in action.option_strings]
    for table in schema.Keys.__subclasses__():
        names += [f"{table.__name__}.{key}" for key in table.model_fields]
    return {"names": names, "calls": calls}


if __name__ == "__main__":
    print(json.dumps(describe()).replace("]], ", "]],\n").replace('", "drsls', '",\n"drsls'))
