"""The manual's examples, and the rules of the architecture."""

import ast
import re
from decimal import Decimal
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxpole as jp
from docs.refresh import PAGES, run

ROOT = Path(__file__).parents[1]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
FLOORS = {
    "linalg": 1,
    "runtime": 1,
    "model": 2,
    "analysis": 3,
    "results": 3.5,
    "objectives": 4,
    "solvers": 4,
    "request": 4.25,
    "verdict": 4.5,
    "engine": 5,
    "verbs": 6,
}


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in page.read_text("utf-8")],
    ids=lambda x: x.name,
)
@pytest.mark.slow
def test_the_examples_run_and_show_their_output(page, tmp_path):
    shown, printed = (
        outputs(x) for x in (page.read_text("utf-8"), run(page, tmp_path))
    )
    assert [NUMBER.sub("#", x).split() for x in printed] == [
        NUMBER.sub("#", x).split() for x in shown
    ]
    for new, old in zip(printed, shown, strict=True):
        # A search ends a little elsewhere on another processor, and a tiny error anywhere.
        for found, text in zip(NUMBER.findall(new), NUMBER.findall(old), strict=True):
            last_digit = (
                1.01 * 10.0 ** Decimal(text).as_tuple().exponent * ("." in text)
            )
            assert float(found) == pytest.approx(
                float(text), 0.02, max(last_digit, 1e-3)
            ), old


def outputs(page):
    """The lines that a page shows as printed, but for those that count steps."""
    blocks = re.findall(r"^```\n\n```text\n(.*?)^```", page, re.M | re.S)
    return [x for block in blocks for x in block.splitlines() if " steps" not in x]


def test_every_link_and_picture_exists():
    for page in PAGES:
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8")):
            assert (page.parent / link).exists(), f"{page.name}: {link}"


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [
        *jp.__all__,
        *jp.objectives.__all__,
        *jp.plot.__all__,
        *jp.examples.__all__,
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


def sources():
    """Each module's name, with its package and its syntax tree."""
    found = {}
    for file in (ROOT / "jaxpole").rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        name = ".".join(parts).removesuffix(".__init__")
        found[name] = ".".join(parts[:-1]), ast.parse(file.read_text("utf-8"))
    return found


def imports():
    """What each module imports of the package, also late or for its types alone."""
    modules = sources()
    graph = {name: set() for name in modules}
    for name, (package, tree) in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                parts = (f"{base}.{x.name}" for x in node.names)
                graph[name] |= {x if x in modules else base for x in parts} & set(
                    modules
                )
    return graph


def test_no_import_runs_upward():
    def floor(module):
        return FLOORS.get(module.removeprefix("jaxpole.").partition(".")[0], 7)

    for module, imported in imports().items():
        assert [x for x in imported if floor(x) > floor(module)] == [], module


def test_imports_form_no_circle():
    order = list(TopologicalSorter(imports()).static_order())
    assert order.index("jaxpole.results.report") < order.index("jaxpole.results.design")


def test_only_the_verdict_says_success():
    """Elsewhere the status is only compared, or is a solver's claim."""
    for name, (_, tree) in sources().items():
        if name.split(".")[1:2] in (["engine"], ["verbs"], ["request"]):
            compared = {
                id(x)
                for y in ast.walk(tree)
                if isinstance(y, ast.Compare) or is_claim(y)
                for x in ast.walk(y)
            }
            uses = [x for x in ast.walk(tree) if getattr(x, "attr", "") == "SUCCESS"]
            assert all(id(x) in compared for x in uses), name


def is_claim(node):
    return isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "status"


def test_traced_eigenvalues_have_one_entry_point():
    def takes_eigenvalues(node):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jax"):
            return any(x.name in ("eig", "eigvals") for x in node.names)
        named = isinstance(node, ast.Attribute) and node.attr in ("eig", "eigvals")
        return named and not ast.unparse(node).startswith(("np.", "scipy."))

    callers = [
        name
        for name, (_, tree) in sources().items()
        if any(map(takes_eigenvalues, ast.walk(tree)))
    ]
    assert callers == ["jaxpole.linalg.eigen"]
