"""The shape of the package. import-linter holds the order of its layers."""

import graphlib
from collections import Counter

import grimp

from tests.support.paths import ROOT


def test_no_modules_import_each_other_even_for_types():
    graph = grimp.build_graph("bignet", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_no_folder_is_crowded():
    modules = Counter(path.parent for path in (ROOT / "bignet").rglob("*.py") if path.stem != "__init__")
    assert {folder: count for folder, count in modules.items() if count > 21} == {}


def test_the_map_names_every_package():
    page = (ROOT / "CONTRIBUTING.md").read_text()
    packages = [path.parent.name for path in (ROOT / "bignet").glob("*/__init__.py")]
    assert [name for name in packages if f"`{name}`" not in page] == []
