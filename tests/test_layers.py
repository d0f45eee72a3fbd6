"""Imports point one way, and no module uses the private parts of another."""

import ast
import re

from support import ROOT

PACKAGE = ROOT / "twrc_torch"
LAYERS = ["__main__", "cli", "__init__", "api", "training", "recordings", "experiments", "drawing"]
LAYERS += ["link", "functional", "receive", "channel", "transmit", "coding", "storage", "kernels"]
LAYERS += ["algorithms", "protocols", "_checks", "_torch_internals", "_allowed", "_activity"]
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")
}


def imported_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would hide from this test"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = [
        f"{path} imports {name}"
        for path, tree in SOURCES.items()
        for name in imported_names(tree)
        if name.startswith("twrc_torch.")
        and name != "twrc_torch.__version__"
        and LAYERS.index(name.split(".")[1]) < LAYERS.index(path.parts[0].removesuffix(".py"))
    ]
    assert not upward


def test_private_names_stay_in_their_module():
    def defined(tree):
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                yield node.name
            elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                yield node.target.id
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                yield node.attr

    private = {name for tree in SOURCES.values() for name in defined(tree) if name[0] == "_"}
    trespasses = [
        f"{path} uses {node.attr}"
        for path, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and not node.attr.endswith("__")
        and node.attr not in set(defined(tree))
    ]
    assert not trespasses


def test_the_mathematics_knows_nothing_of_the_other_layers():
    allowed = ("twrc_torch.algorithms.", "twrc_torch._torch_internals.")
    trees = [tree for path, tree in SOURCES.items() if path.parts[0] == "algorithms"]
    ours = [x for tree in trees for x in imported_names(tree) if x.startswith("twrc_torch")]
    assert ours and all(name.startswith(allowed) for name in ours)


def test_private_names_of_torch_are_in_one_module():
    files = {
        str(path)
        for path in SOURCES
        if re.search(r"(?<![\w\"])torch(\.\w+)*\._[^_]", (PACKAGE / path).read_text())
    }
    assert files == {"_torch_internals.py"}
