"""Griffe extensions that fit the source's docstrings and attributes to the reference."""

import re
from typing import Any

import griffe
from latex2mathml.converter import convert

_DISPLAYED = re.compile(r"^\.\. math::(.*(?:\n+ +.+)*)", re.MULTILINE)
_INLINE = re.compile(r":math:`([^`]+)`")
_ROLE = re.compile(r":(?:class|func|meth|attr|mod):`~?([^`]+)`")


class Constructors(griffe.Extension):
    """Leave out the attributes that only keep an argument, which the signature has shown."""

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        for owner in cls, *cls.mro():
            for name, member in list(owner.members.items()):
                stored = name in cls.parameters and isinstance(member, griffe.Attribute)
                if stored and not member.docstring:
                    owner.del_member(name)
        # A constructor that needs private arguments is not for users to call.
        if "__init__" in cls.members and any(one.name[0] == "_" for one in cls.parameters):
            cls.del_member("__init__")


class Markdown(griffe.Extension):
    """Turn reStructuredText into Markdown and MathML."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = _DISPLAYED.sub(_displayed, obj.docstring.value)
            text = _INLINE.sub(lambda match: convert(match[1]), text)
            obj.docstring.value = _ROLE.sub(r"`\1`", text)


def _displayed(match: re.Match[str]) -> str:
    return "\n\n".join(convert(part, display="block") for part in match[1].strip().split("\n\n"))
