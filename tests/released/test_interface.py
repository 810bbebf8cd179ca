"""Every name, parameter and flag of a release is still offered.

To note a release's interface, run this script with that release installed:

    python tests/released/test_interface.py > tests/released/stored/<commit>/interface.json
"""

import dataclasses
import enum
import functools
import importlib
import inspect
import json
from pathlib import Path

import click
import pytest

import evojax_suite as ejs
from evojax_suite.cli.main import cli

MODULES = (
    "", ".algorithms", ".problems", ".design", ".extend", ".extend.random",
    ".study", ".study.dynamic", ".study.front_plots", ".study.indicators", ".study.statistics",
)  # fmt: skip
RELEASES = sorted(Path(__file__).parent.glob("stored/*/interface.json"))


def resolve(name):
    return functools.reduce(getattr, name.split(".")[1:], ejs)


def parameters(function):
    """Each parameter's name, kind and default; a default that is no plain value is only said to exist."""
    plain = (bool, int, float, str, type(None))
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)
         if isinstance(p.default, plain) else "optional"]
        for p in inspect.signature(function).parameters.values()
    ]  # fmt: skip


def is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("evojax_suite")


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [name for base in cls.__mro__ if is_ours(base) for name in vars(base)]
    return sorted({name for name in (*fields, *own) if not name.startswith("_")})


def describe(value):
    if isinstance(value, enum.Enum):
        return {"value": value.value}
    described = {"members": members(value)} if inspect.isclass(value) else {}
    if callable(value) and not (inspect.isclass(value) and issubclass(value, enum.Enum | Exception)):
        described["parameters"] = parameters(value)
    return described


def flags(command):
    return {
        spelling: [getattr(parameter, "is_flag", False), parameter.multiple, parameter.required]
        for parameter in command.params
        for spelling in (*parameter.opts, *parameter.secondary_opts)
    }


def interface():
    names, homes = {}, {}
    for module in (f"ejs{path}" for path in MODULES):
        found = resolve(module)
        exported = hasattr(found, "__all__")
        for name in dir(found) if not exported or module == "ejs.algorithms" else found.__all__:
            value = getattr(found, name)
            if name.startswith("_") or not (exported or getattr(value, "__module__", None) == found.__name__):
                continue
            names[f"{module}.{name}"] = described = describe(value)
            if is_ours(value) and hasattr(value, "__name__"):
                homes[f"{module}.{name}"] = [value.__module__, value.__name__]
            # An algorithm's methods are those of `Optimizer`.
            for member in described.get("members", ()) if module != "ejs.algorithms" else ():
                if callable(part := getattr(value, member, None)) or isinstance(part, enum.Enum):
                    names[f"{module}.{name}.{member}"] = describe(part)
    context = click.Context(cli)
    registries = {
        kind: {
            spelling: parameters(entry.load()) if kind == "problems" else entry.multi
            for entry in importlib.import_module("evojax_suite.core.registry").entries(f"evojax_suite.{kind}")
            for spelling in (entry.name, *entry.aliases)
        }
        for kind in ("algorithms", "problems")
    }
    commands = {name: flags(cli.get_command(context, name)) for name in cli.list_commands(context)}
    return {"names": names, "homes": homes, "commands": commands, **registries}


def assert_accepts(now, then, name):
    """Whatever call the old parameters took, the new ones take too, with the same defaults."""
    positional = [[p[0] for p in listed if p[1].startswith("POSITIONAL")] for listed in (now, then)]
    assert positional[0][: len(positional[1])] == positional[1], name
    offered = {p[0]: p for p in now}
    for parameter, kind, default in then:
        if not kind.startswith("VAR"):
            assert parameter in offered, f"{name} lost {parameter}"
            assert offered[parameter][1] in (kind, "POSITIONAL_OR_KEYWORD"), f"{name}'s {parameter}"
            assert default in ("required", offered[parameter][2]), f"{name}'s {parameter} has another default"
    required = [{p[0] for p in listed if p[2] == "required" and "VAR" not in p[1]} for listed in (now, then)]
    assert required[0] <= required[1], name


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def release(request):
    return json.loads(request.param.read_text())


def test_every_name_and_parameter_is_still_offered(release):
    assert len(release["names"]) > 100
    for name, then in release["names"].items():
        now = describe(resolve(name))
        assert now.get("value") == then.get("value"), name
        assert set(then.get("members", ())) <= set(now.get("members", ())), name
        assert_accepts(now.get("parameters", []), then.get("parameters", []), name)


def test_every_name_can_still_be_imported_from_where_it_was_defined(release):
    for name, (module, attribute) in release["homes"].items():
        assert getattr(importlib.import_module(module), attribute) is resolve(name)


def test_every_algorithm_problem_and_flag_is_still_offered(release):
    now = interface()
    assert release["algorithms"].items() <= now["algorithms"].items()
    for name, then in release["problems"].items():
        assert_accepts(now["problems"][name], then, name)
    for command, then in release["commands"].items():
        assert {flag: now["commands"][command].get(flag) for flag in then} == then, command


if __name__ == "__main__":
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "}"
        for part, rows in interface().items()
    )
    print("{" + ",\n".join(parts) + "}")
