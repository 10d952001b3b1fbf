"""Each package imports only those below it, and only through their `__init__`."""

import ast
import re

import pytest
import ranks

SOURCE = ranks.ROOT / "torchdec"
MODULES = sorted(SOURCE.rglob("*.py"))
# From the bottom up. Parts of one layer do not import each other.
LAYERS = [
    {
        "_checks",
        "_devices",
        "_seeds",
        "_streaming",
        "_text",
        "coefficients",
        "combinations",
        "registry",
    },
    {"coordination", "topology", "compression", "prox", "batching"},
    {"transport"},
    {"sites"},
    {"network"},
    {"exchange"},
    {"consensus"},
    {"core"},
    {"training", "convex"},
    {"check", "checkpoints", "monitor", "optim"},
    {"__init__", "integrations"},
]
HEIGHT = {part: height for height, layer in enumerate(LAYERS) for part in layer}


def part_of(path):
    return path.relative_to(SOURCE).with_suffix("").parts[0]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            whole = node.module in ("torch", "torchdec")
            yield from (f"{node.module}.{a.name}" if whole else node.module for a in node.names)


def test_imports_go_downward_and_through_interfaces():
    for path in MODULES:
        for module in imported_modules(path):
            top, part, *inside = [*module.split("."), None]
            if top == "torchdec" and part != part_of(path):
                assert HEIGHT[part] < HEIGHT[part_of(path)], f"{path} imports {module}, above it"
                assert inside == [None], f"{path} must import from torchdec.{part} itself"


def test_few_files_beside_the_transport_use_torch_distributed():
    users = [path for path in MODULES if "torch.distributed" in set(imported_modules(path))]
    others = {path.stem for path in users if part_of(path) != "transport"}
    assert others == {"connect", "distributed_checkpoint", "rank_files", "sharding", "site"}


@pytest.mark.parametrize("package", sorted(SOURCE.glob("*/__init__.py")), ids=part_of)
def test_a_package_says_its_job_and_is_in_the_picture(package):
    assert ast.get_docstring(ast.parse(package.read_text(encoding="utf-8")))
    assert f"{part_of(package)}/" in (ranks.ROOT / "docs/architecture.md").read_text("utf-8")


def test_private_members_have_at_most_ten_exemptions():
    source = "".join(path.read_text(encoding="utf-8") for path in MODULES)
    assert len(re.findall("noqa.*SLF", source)) <= 10
