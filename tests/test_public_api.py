"""The public names and signatures are promised, so a change must show up in public_api.txt.

After adding to them, rewrite that list with `python -m tests.test_public_api`.
"""

import importlib
import inspect
import re
from pathlib import Path

import jaxtoss
from jaxtoss import baselines
from jaxtoss.cli import parser

LIST = Path(__file__).with_name("public_api.txt")
MANUAL = Path(__file__).parents[1] / "docs" / "api.md"
SUBPACKAGES = ["jaxtoss.hsi.auto", "jaxtoss.video.auto"]


def public_names(module):
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    own = (n for n, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__)
    return sorted(name for name in own if not name.startswith("_"))


def public_objects():
    modules = [jaxtoss, *map(importlib.import_module, SUBPACKAGES)]
    for module in modules:
        for name in public_names(module):
            value = getattr(module, name)
            if inspect.ismodule(value):
                modules.append(value)
            else:
                yield f"{module.__name__}.{name}", value


def signature(function):
    """Without annotations, whose text differs between versions of Python and JAX."""

    def plain(parameter):
        default = parameter.default
        if not (default is parameter.empty or isinstance(default, int | float | str | None)):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([plain(p) for p in parameters])).replace("Ellipsis", "...")


def describe(name, value):
    if inspect.isclass(value) and value.__module__.startswith("jaxtoss"):
        constructor = value.__new__ if issubclass(value, tuple) else value.__init__
        if hasattr(value, "__members__"):
            yield from (f"{name}.{member.name} = {member.value}" for member in value)
            return
        yield name + re.sub(r"^\((self|_cls)(, /)?(, )?", "(", signature(constructor))
        for attribute, member in sorted(vars(value).items()):
            if not attribute.startswith("_") and inspect.isfunction(member):
                yield f"{name}.{attribute}{signature(member)}"
            elif not attribute.startswith("_") and isinstance(member, property):
                yield f"{name}.{attribute}"
    elif callable(value) and getattr(value, "__module__", "").startswith("jaxtoss"):
        yield name + signature(value)
    else:
        yield name


def listing():
    for name, value in public_objects():
        yield from describe(name, value)
    for table in ("CUBE_METHODS", "VIDEO_METHODS"):
        for name, method in getattr(baselines, table).items():
            yield f"jaxtoss.baselines.{table}[{name!r}].solve{signature(method.solve)}"
            yield from describe(f"jaxtoss.baselines.{table}[{name!r}].Weights", method.Weights)
    commands = parser.build()._subparsers._group_actions[0].choices
    for command, flags in commands.items():
        yield " ".join(["jaxtoss", command, *(f for a in flags._actions for f in a.option_strings)])


def test_names_and_signatures_are_those_promised():
    assert sorted(listing()) == LIST.read_text("utf-8").splitlines()


def test_every_public_name_is_in_the_manual():
    words = set(re.findall(r"\w+", MANUAL.read_text("utf-8")))
    assert [name for name, _ in public_objects() if name.split(".")[-1] not in words] == []


if __name__ == "__main__":
    LIST.write_text("".join(f"{line}\n" for line in sorted(listing())), "utf-8")
