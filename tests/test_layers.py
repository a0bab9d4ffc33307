"""Imports run one way, each layer keeps to its job, and importing is cheap."""

import ast
import graphlib
import importlib
import json
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# Packages on one line form one layer, and may use each other's public names.
LAYERS = [
    ["errors"],
    ["normal"],
    ["draws"],
    ["simulators"],
    ["solvers"],
    ["runtime"],
    ["estimators"],
    ["data"],
    ["models", "structural"],
    ["fitting"],
    ["plots", "datasets"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# A layer's own files stand after all of its sub-packages.
SUB_PACKAGES = {
    "models": "base mixture rectangle logit latent_class probit panel user".split(),
    "fitting": "request likelihood moments inference report storage".split(),
}
TOP_LEVEL = [Path("__init__.py"), Path("_moved.py")]
ASK_FOR_THE_PLATFORM = {
    *"default_backend platform device_kind devices local_devices device_count".split(),
    *"local_device_count sched_getaffinity cpu_count memory_stats".split(),
}
SLOW_IMPORTS = ["formulaic", "matplotlib", "pandas", "scipy.stats", "tqdm"]


def imported_names(source, package):
    """Yield the line and absolute dotted name of every import, even one inside a function."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=aliases):
                yield from ((node.lineno, alias.name) for alias in aliases)
            case ast.ImportFrom(module=module, names=aliases, level=level):
                base = resolve_name("." * level + (module or ""), package)
                yield from ((node.lineno, f"{base}.{alias.name}") for alias in aliases)
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=str(name)), *_],
            ):
                yield node.lineno, resolve_name(name, package)


def fault(layer, name):
    """Why a layer may not import a dotted name, or None. The top-level module's layer is None."""
    top, *parts = name.split(".")
    if top != "jaxsim" or (parts and parts[0] == layer):
        return None
    if not parts or parts[0] not in RANK:
        return "goes through the top-level package" if layer else None
    if layer and RANK[parts[0]] > RANK[layer]:
        return "is in a later layer"
    if any(part.startswith("_") and not part.endswith("__") for part in parts[1:]):
        return "is private to its layer"
    return None


def violations(folder):
    found = []
    for path in sorted(folder.rglob("*.py")):
        relative = path.relative_to(folder)
        layer = None if relative in TOP_LEVEL else relative.with_suffix("").parts[0]
        if layer and layer not in RANK:
            found.append(f"{relative}: {layer} is an unknown layer")
            continue
        package = ".".join(["jaxsim", *relative.parent.parts])
        for line, name in imported_names(path.read_text(encoding="utf-8"), package):
            if reason := fault(layer, name):
                found.append(f"{relative}:{line}: {name} {reason}")
    return found


def sources(folder):
    """Each file's module, its package and its syntax."""
    for path in sorted(folder.rglob("*.py")):
        parts = "jaxsim", *path.relative_to(folder).with_suffix("").parts
        module = ".".join(parts).removesuffix(".__init__")
        yield module, ".".join(parts[:-1]), path.read_text(encoding="utf-8")


def import_graph(folder):
    """The modules that each one names, whether at its top, lazily or for annotations."""
    files = list(sources(folder))
    modules = {module for module, *_ in files}

    def module_of(name):
        return name if name in modules or "." not in name else module_of(name.rpartition(".")[0])

    return {
        module: ({module_of(name) for _, name in imported_names(text, package)} & modules)
        - {module}
        for module, package, text in files
    }


def circle_in(folder):
    try:
        graphlib.TopologicalSorter(import_graph(folder)).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def backward_imports(folder):
    """Those of a later sub-package of the same layer, or of the layer's own files."""

    def place(module):
        _, layer, sub_package, *_ = *module.split("."), None, None
        order = SUB_PACKAGES.get(layer, [])
        return layer, order.index(sub_package) if sub_package in order else len(order)

    return [
        (module, other)
        for module, imported in import_graph(folder).items()
        for other in imported
        if place(module)[0] == place(other)[0] and place(module)[1] < place(other)[1]
    ]


def platform_questions(folder):
    def asks(node):
        # A request's own field `devices` is no question.
        if isinstance(node, ast.Attribute) and node.attr == "devices":
            return ast.unparse(node.value) == "jax"
        name = node.attr if isinstance(node, ast.Attribute) else getattr(node, "name", None)
        return name in ASK_FOR_THE_PLATFORM | {"is_cpu"}

    return [
        f"{module}:{node.lineno}"
        for module, _, text in sources(folder)
        for node in ast.walk(ast.parse(text))
        if not module.startswith("jaxsim.runtime") and asks(node)
    ]


def model_type_tests(folder):
    """Where `fitting` tests for a class of the model layers, or probes a model for an attribute."""
    classes = {
        node.name
        for module, _, text in sources(ROOT / "jaxsim")
        for node in ast.walk(ast.parse(text))
        if module.startswith(("jaxsim.models", "jaxsim.structural"))
        and isinstance(node, ast.ClassDef)
    }
    # Being a model at all is the check on an argument, and Targets are data.
    classes -= {"Model", "Targets"}
    parts = {"model", "spec", "function", "likelihood", "log_likelihood", "moments", "problem"}

    def names(node):
        return {getattr(one, "id", None) or getattr(one, "attr", None) for one in ast.walk(node)}

    def tests(node):
        match node:
            case ast.Call(func=ast.Name(id="isinstance" | "issubclass"), args=[_, kind]):
                return names(kind) & classes
            case ast.Call(func=ast.Name(id="hasattr" | "getattr"), args=[owner, *_]):
                return names(owner) & parts
            case ast.Compare(left=ast.Call(func=ast.Name(id="type"))) | ast.MatchClass():
                return names(node) & classes
        return False

    return [
        f"{module}:{node.lineno}"
        for module, _, text in sources(folder)
        for node in ast.walk(ast.parse(text))
        if module.startswith("jaxsim.fitting") and tests(node)
    ]


def effects_of(statement):
    """The slow modules a statement loads, and the JAX settings it changes, in a new process."""
    script = f"""
import json, os, sys
import jax

def settings():
    variables = {{k: v for k, v in os.environ.items() if k.startswith(("JAX_", "XLA_"))}}
    return dict(jax.config.values) | variables

before = settings()
{statement}
after = settings()
changed = [name for name in after if after[name] != before.get(name)]
print(json.dumps([[name for name in {SLOW_IMPORTS} if name in sys.modules], changed]))
"""
    child = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    loaded, changed = json.loads(child.stdout)
    return {"loaded": loaded, "changed": changed}


def package_with(folder, file, source):
    path = folder / file
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(source)
    return folder


def test_the_package_respects_its_layers():
    assert (ROOT / "jaxsim" / "errors" / "__init__.py").exists()
    assert violations(ROOT / "jaxsim") == []


@pytest.mark.parametrize(
    ("file", "source", "reason"),
    [
        ("draws/_a.py", "import jaxsim.solvers", "later layer"),
        ("draws/_a.py", "from jaxsim import normal, solvers", "later layer"),
        ("draws/__init__.py", "from .. import solvers", "later layer"),
        ("models/_a.py", "def f():\n    from ..fitting import fit", "later layer"),
        ("models/_a.py", "importlib.import_module('jaxsim.fitting')", "later layer"),
        ("datasets.py", "from .data._long import read", "private"),
        ("models/_a.py", "from jaxsim.draws._sobol import points", "private"),
        ("models/_a.py", "from ..draws import _sobol", "private"),
        ("structural/_a.py", "import jaxsim.models._logit", "private"),
        ("__init__.py", "from .fitting._fit import fit", "private"),
        ("models/_a.py", "from jaxsim import fit", "top-level"),
        ("models/_a.py", "import jaxsim", "top-level"),
        ("utilities/_a.py", "", "unknown layer"),
        ("_utilities.py", "", "unknown layer"),
    ],
)
def test_the_checker_rejects(tmp_path, file, source, reason):
    (violation,) = violations(package_with(tmp_path, file, source))
    assert reason in violation


@pytest.mark.parametrize(
    ("file", "source"),
    [
        ("draws/_a.py", "from jaxsim import normal\nfrom ..errors import DataError"),
        ("draws/__init__.py", "from ._a import b\nfrom jaxsim.draws._c import d"),
        ("structural/_a.py", "from jaxsim.models import Logit"),
        ("__init__.py", "from . import plots\nfrom .fitting import fit"),
    ],
)
def test_the_checker_accepts(tmp_path, file, source):
    assert violations(package_with(tmp_path, file, source)) == []


RULES = circle_in, backward_imports, platform_questions, model_type_tests


@pytest.mark.parametrize("rule", RULES)
def test_the_package_keeps_the_rule(rule):
    assert rule(ROOT / "jaxsim") == []


def test_every_sub_package_has_its_place():
    folders = {path.parent for path in (ROOT / "jaxsim").glob("*/*/__init__.py")}
    listed = {
        ROOT / "jaxsim" / layer / one for layer in SUB_PACKAGES for one in SUB_PACKAGES[layer]
    }
    assert folders == listed


@pytest.mark.parametrize(
    ("rule", "files"),
    [
        (
            circle_in,
            {"data/_a.py": "from ._b import b", "data/_b.py": "def f():\n from . import _a"},
        ),
        (circle_in, {"data/__init__.py": "from ._a import a", "data/_a.py": "from . import b"}),
        (backward_imports, {"models/base/_a.py": "from ..user import _b", "models/user/_b.py": ""}),
        (backward_imports, {"fitting/report/_a.py": "from .._b import c", "fitting/_b.py": ""}),
        (platform_questions, {"fitting/_a.py": "wide = jax.default_backend() != 'cpu'"}),
        (platform_questions, {"models/_a.py": "first = jax.devices()[0]"}),
        (platform_questions, {"models/_a.py": "from os import cpu_count"}),
        (model_type_tests, {"fitting/_a.py": "isinstance(x, int | models.LogitMixture)"}),
        (model_type_tests, {"fitting/_a.py": "type(fit.model) is Logit"}),
        (model_type_tests, {"fitting/_a.py": "hasattr(fit.spec, 'design')"}),
    ],
)
def test_a_broken_rule_is_noticed(tmp_path, rule, files):
    for file, source in files.items():
        package_with(tmp_path, file, source)
    assert rule(tmp_path)


def test_old_module_paths_import_and_unknown_ones_do_not():
    from jaxsim import Logit
    from jaxsim._moved import MOVED

    modules = {name: importlib.import_module(name) for name in MOVED}
    assert modules["jaxsim.models._logit"].Logit is Logit
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("jaxsim.models._never")


def test_importing_jaxsim_loads_nothing_slow_and_changes_no_setting():
    assert effects_of("import jaxsim") == {"loaded": [], "changed": []}


def test_a_slow_import_and_a_changed_setting_are_noticed():
    statement = "import tqdm; jax.config.update('jax_enable_x64', not jax.config.jax_enable_x64)"
    assert effects_of(statement) == {"loaded": ["tqdm"], "changed": ["jax_enable_x64"]}
