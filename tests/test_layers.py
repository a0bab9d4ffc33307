"""Each layer imports only public names, from the layers above it, and importing is cheap."""

import ast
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
    ["estimators"],
    ["data"],
    ["models", "structural"],
    ["fitting"],
    ["plots", "datasets"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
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
        layer = None if relative == Path("__init__.py") else relative.with_suffix("").parts[0]
        if layer and layer not in RANK:
            found.append(f"{relative}: {layer} is an unknown layer")
            continue
        package = ".".join(["jaxsim", *relative.parent.parts])
        for line, name in imported_names(path.read_text(encoding="utf-8"), package):
            if reason := fault(layer, name):
                found.append(f"{relative}:{line}: {name} {reason}")
    return found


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
    path.parent.mkdir(exist_ok=True)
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


def test_importing_jaxsim_loads_nothing_slow_and_changes_no_setting():
    assert effects_of("import jaxsim") == {"loaded": [], "changed": []}


def test_a_slow_import_and_a_changed_setting_are_noticed():
    statement = "import tqdm; jax.config.update('jax_enable_x64', not jax.config.jax_enable_x64)"
    assert effects_of(statement) == {"loaded": ["tqdm"], "changed": ["jax_enable_x64"]}
