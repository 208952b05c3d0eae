"""The public interface as data. `python tests/interface.py` prints the part of it that the manual shows."""

import inspect
import json
import re
from importlib import resources
from pathlib import Path

import drsls_pyomo as drsls
from drsls_pyomo import analysis, plots
from drsls_pyomo.cli.parser import build_parser
from drsls_pyomo.deploy.site import site_file  # noqa: F401  its tables join the subclasses of Keys
from drsls_pyomo.spec import schema


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, one.default is not one.empty] for one in listed]


def c_header():
    """Each function's declaration, and each constant with its value."""
    text = (resources.files("drsls_pyomo.deploy.embedded") / "c" / "drsls_loop.h").read_text()
    text = re.sub(r"/\*.*?\*/", "", text, flags=re.S)
    names = [" ".join(line.split()) for line in re.findall(r"^\w[^;{}\n]*\([^;{}]*\);", text, re.M)]
    for body in re.findall(r"enum \{(.*?)\}", text, re.S):
        for place, entry in enumerate(filter(str.strip, body.split(","))):
            names.append(entry.strip() if "=" in entry else f"{entry.strip()} = {place}")
    return names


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
        names += [f"{table.__name__}.{field.alias or key}" for key, field in table.model_fields.items()]
    return {"names": names + c_header(), "calls": calls}


def shown_in_the_manual(interface):
    """A member counts where the manual writes it after a dot, or lists it among its class's attributes."""
    root = Path(__file__).parent.parent
    text = "".join(page.read_text("utf-8") for page in [root / "README.md", *root.glob("docs/**/*.md")])

    def is_shown(name):
        parts = name.split(".")
        if parts[0] != "drsls_pyomo" or not parts[-2][0].isupper():
            return True
        owner, member = parts[-2:]
        listed = "".join(re.findall(rf"^\| `{owner}`.*", text, re.M))
        is_method = name in interface["calls"] and re.search(rf"`{member}[`(]", text)
        return f"`{member}`" in listed or re.search(rf"\w\.{member}\b(?![.-])", text) or is_method

    calls = {name: listed for name, listed in interface["calls"].items() if is_shown(name)}
    built_by_the_package = ("Problem", "Result", "Certificate", "Model", "Validation", "LoopValidation", "Trajectories")
    return {
        "names": list(filter(is_shown, interface["names"])),
        "calls": {name: listed for name, listed in calls.items() if not name.endswith(built_by_the_package)},
    }


if __name__ == "__main__":
    print(json.dumps(shown_in_the_manual(describe())).replace("]], ", "]],\n").replace('", "drsls', '",\n"drsls'))
