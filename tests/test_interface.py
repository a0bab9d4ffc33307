"""The public names and signatures, against a snapshot. Running this file writes the snapshot anew.

A released line may only gain optional arguments at its end.
"""

import enum
import functools
import inspect
import pkgutil
from pathlib import Path

import jaxsim

SNAPSHOT = Path(__file__).with_name("interface.txt")
# Users get these from functions, and never build them.
RETURNED = [
    "jaxsim.fitting.inference._derived.Derived",
    "jaxsim.fitting.inference._hypotheses.Test",
    "jaxsim.fitting.inference._model_check.ModelCheck",
    "jaxsim.fitting.inference._prediction.Coefficients",
    "jaxsim.fitting.request._record.JTest",
    "jaxsim.fitting.inference._study.Study",
    "jaxsim.fitting.report._summary.Summary",
    "jaxsim.fitting.report._table.Table",
    "jaxsim.simulators._metropolis.Chains",
]
BUILT_BY_OTHERS = {"ChoiceData", "Estimate", "FixedPoint", "NewtonState", "Problem", "Result"}


def arguments(function):
    """The signature without its annotations, whose spelling depends on the versions installed."""
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in plain if p.name not in ("self", "_cls")]))


def members(name, kind):
    if issubclass(kind, enum.Enum):
        return {f"{name}.{member.name} = {member.value}" for member in kind}
    own = [base for base in kind.__mro__ if base.__module__.startswith(("jaxsim", __name__))]
    keys = {key for base in own for key in (*vars(base), *inspect.get_annotations(base))}
    lines = set()
    for key in (key for key in keys if not key.startswith("_")):
        value = getattr(kind, key, None)
        lines.add(f"{name}.{key}{arguments(value) if callable(value) else ''}")
    return lines


def lines_of(name, value):
    if not isinstance(value, type):
        return {name + (arguments(value) if callable(value) else "")}
    if issubclass(value, BaseException):
        return {f"{name} < {value.__base__.__name__}"}
    constructor = value.__new__ if issubclass(value, tuple) else value.__init__
    is_built = value.__name__ not in BUILT_BY_OTHERS and not issubclass(value, enum.Enum)
    return {name + (arguments(constructor) if is_built else "")} | members(name, value)


@functools.cache
def interface():
    modules = pkgutil.iter_modules(jaxsim.__path__, "jaxsim.")
    layers = [pkgutil.resolve_name(module.name) for module in modules if module.ispkg]
    lines, first_names = set(), {}
    for module in (jaxsim, *layers):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            first = first_names.setdefault(id(value), name)
            lines |= lines_of(name, value) if first == name else {f"{name} is {first}"}
    for path in RETURNED:
        lines |= members(path.rpartition(".")[2], pkgutil.resolve_name(path))
    return lines


def test_no_public_name_is_removed_or_changed():
    assert sorted(set(SNAPSHOT.read_text().splitlines()) - interface()) == []


def test_new_names_are_in_the_snapshot():
    assert sorted(interface() - set(SNAPSHOT.read_text().splitlines())) == []


def test_a_changed_default_a_moved_argument_and_a_lost_method_are_noticed():
    class Old:
        def __init__(self, a, b=1): ...
        def run(self, *, seed=0): ...

    class Default(Old):
        def run(self, *, seed=1): ...

    class Moved(Old):
        def __init__(self, a, *, b=1): ...

    class Lost:
        __init__ = Old.__init__

    before = lines_of("Model", Old)
    assert before == {"Model(a, b=1)", "Model.run(*, seed=0)"}
    assert all(before - lines_of("Model", kind) for kind in (Default, Moved, Lost))


def test_the_package_is_marked_as_typed():
    assert Path(jaxsim.__file__).with_name("py.typed").exists()


if __name__ == "__main__":
    SNAPSHOT.write_text("".join(f"{line}\n" for line in sorted(interface())))
