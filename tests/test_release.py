"""What has been released may only grow: names, signatures, flags and JSON keys.

`files/released.json` is the surface of the latest release. To renew it at a release, run this file.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from importlib import import_module
from pathlib import Path

import pytest

import bayesdoa as bd
from bayesdoa._cli import _COMMANDS, main

FILE = Path(__file__).parent / "files" / "released.json"
QUICK = {"svi": bd.SVI(steps=100, draws=100), "nuts": bd.NUTS(chains=2, warmup=20, draws=10)}


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if not each.name.startswith("_")
    ]


def names():
    """Map each public name to its parameters, which an attribute does not have."""
    found = {name: getattr(bd, name) for name in bd.__all__ if name != "baselines"}
    found |= {f"baselines.{name}": getattr(bd.baselines, name) for name in bd.baselines.__all__}
    for owner, kind in list(found.items()):
        if isinstance(kind, type) and kind is not bd.InputError:
            fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            for name in {*dir(kind), *(field.name for field in fields)} - set(dir(tuple)):
                if not name.startswith("_"):
                    found[f"{owner}.{name}"] = getattr(kind, name, None)
    return {
        name: parameters(item) if callable(item) and item is not bd.InputError else []
        for name, item in found.items()
    }


def flags():
    found = {}
    for command in _COMMANDS:
        parser = argparse.ArgumentParser()
        import_module(f"bayesdoa._cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "default": action.default,
                    "required": action.required,
                    "choices": list(action.choices or []),
                }
    return found


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([str(word) for word in words]) == 0
    return out.getvalue().splitlines()[0]


def command_keys(folder):
    file, quick = Path(folder) / "scene.npz", ("--method", "music")
    printed("simulate", file)
    sweep = ("sweep", "snr", 10, "--methods", "music", "--trials", 1, "--workers", 1)
    return {
        "estimate": list(json.loads(printed("estimate", file, *quick, "--json"))),
        "demo": list(json.loads(printed("demo", *quick, "--json"))),
        "track": list(json.loads(printed("track", file, "--frame", 50, *quick, "--json"))),
        "track columns": printed("track", file, "--frame", 50, *quick).split(","),
        "sweep columns": printed(*sweep).split(","),
    }


def comparison_keys():
    scene = bd.simulate(bd.ULA(4), [10.0])
    model = bd.Model("grid", bd.Priors(coupling="none"), step=10.0)
    content = bd.compare(scene.y, scene.array, sources=1, model=model, **QUICK).to_dict()
    found = {"compare": list(content)}
    for name, fit in content["methods"].items():
        found |= {name: list(fit), f"{name} diagnostics": list(fit["diagnostics"])}
    return found


@pytest.fixture(scope="module")
def released():
    return json.loads(FILE.read_text(encoding="utf-8"))


def test_every_released_call_still_binds(released):
    current = names()
    for name, old in released["names"].items():
        new = current[name]
        positional = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert [each[:2] for each in new[: len(positional)]] == [each[:2] for each in positional]
        defaults = {key: default for key, kind, default in new}
        for key, _, default in old:
            assert key in defaults and default in (None, defaults[key]), (name, key)
        added = [each for each in new if each[0] not in {key for key, *_ in old}]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_every_released_flag_keeps_its_form(released):
    current = flags()
    for name, old in released["flags"].items():
        new = current[name]
        assert (new["nargs"], new["default"]) == (old["nargs"], old["default"]), name
        assert set(old["choices"]) <= set(new["choices"]) or not new["choices"], name
    required = {name for name, flag in current.items() if flag["required"]}
    commands = {name.split()[0] for name in released["flags"]}
    for name in required:
        assert name.split()[0] not in commands or released["flags"][name]["required"], name


def test_the_commands_print_every_released_key(released, tmp_path):
    current = command_keys(tmp_path)
    for name, old in released["command keys"].items():
        assert set(old) <= set(current[name]), name
        if name.endswith("columns"):
            assert current[name][: len(old)] == old


@pytest.mark.slow
def test_a_comparison_has_every_released_key(released):
    current = comparison_keys()
    for name, old in released["comparison keys"].items():
        assert set(old) <= set(current[name]), name


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        surface = {
            "names": names(),
            "flags": flags(),
            "command keys": command_keys(scratch),
            "comparison keys": comparison_keys(),
        }
    sections = (
        f"{json.dumps(title)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(part[key])}" for key in sorted(part))
        + "\n}"
        for title, part in surface.items()
    )
    FILE.write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")
