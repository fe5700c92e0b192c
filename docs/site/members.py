"""A Griffe extension: a member shows what its caller meets, and not the line that made it."""

import ast
import inspect
import pkgutil
from typing import Any

import griffe

from jaxtoss import admm


class AsCalled(griffe.Extension):
    def on_attribute_instance(self, *, node: Any, attr: griffe.Attribute, **_: Any) -> None:
        """What `__init__` computes is no default."""
        match node:
            case ast.Assign(targets=[ast.Attribute(), *_]) | ast.AnnAssign(target=ast.Attribute()):
                attr.value = None

    def on_attribute(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """A field shows its default alone. By now Griffe has made the constructor from it."""
        call = attr.value
        if isinstance(call, griffe.ExprCall) and call.canonical_path.endswith(".field"):
            given = {k.name: k.value for k in call.arguments if isinstance(k, griffe.ExprKeyword)}
            attr.value = given.get("default")
        elif isinstance(call, griffe.ExprCall) and str(call).startswith("_"):
            attr.value = None

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        """A function that a factory made, as each baseline's `solve` is, gets its signature."""
        for name, member in list(mod.members.items()):
            if isinstance(member, griffe.Attribute) and isinstance(member.value, griffe.ExprCall):
                made = pkgutil.resolve_name(member.path) if name.startswith("solve") else None
                if inspect.isfunction(made):
                    mod.set_member(name, _function(member, inspect.signature(made)))


def _function(member: griffe.Attribute, signature: inspect.Signature) -> griffe.Function:
    def parameter(one: inspect.Parameter) -> griffe.Parameter:
        shown = "admm.solve" if one.default is admm.solve else repr(one.default)
        kind = griffe.ParameterKind[one.kind.name.lower()]
        return griffe.Parameter(
            one.name, kind=kind, default=None if one.default is one.empty else shown
        )

    return griffe.Function(
        member.name,
        parameters=griffe.Parameters(*map(parameter, signature.parameters.values())),
        returns=signature.return_annotation.__name__,
        docstring=member.docstring,
        lineno=member.lineno,
    )
