"""The rule that each part imports only from those above it."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import sklearn_ep

PACKAGE = Path(sklearn_ep.__file__).parent
PARTS = [
    "linalg",
    "sets",
    "problems",
    "kkt",
    "verify",
    "engine",
    "solvers.first_order",
    "solvers.hybrid",
    "solvers.newton",
    "solvers.auto",
    "inference",
    "modeling",
    "leaders",
    "layers",
    "torch",
    "jax",
    "model_selection",
    "plotting",
    "datasets",
]
MODULES = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names:
                names = f"{source}.{alias.name}", f"{source}.{alias.name}.__init__", source, f"{source}.__init__"
                yield next(name for name in names if name in MODULES)


def level(module):
    """The private helpers at the top of the package come before every part."""
    name = module.removeprefix("sklearn_ep.")
    if name.startswith("_") or name == "solvers.__init__":
        return len(PARTS) if name == "__init__" else -1
    (place,) = (i for i, part in enumerate(PARTS) if f"{name}.".startswith(f"{part}."))
    return place


def test_each_part_imports_only_from_those_above_it():
    pairs = [(module, other) for module in MODULES for other in imports(module)]
    assert len(pairs) > 100
    assert [(module, other) for module, other in pairs if level(other) > level(module)] == []


def test_no_modules_form_a_circle():
    order = TopologicalSorter({module: set(imports(module)) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)
