"""Imports run one way, and the nodes need only what rosdep installs."""

import ast
import re
import sys
from pathlib import Path

import vslam_observer_ros

ROOT = Path(__file__).parents[1]
PACKAGE = "vslam_observer_ros"
# Each may import only from those before it.
LAYERS = [
    "__version__",
    "errors",
    "threads",
    "health",
    "geometry",
    "explanations",
    "measurements",
    "trajectories",
    "files",
    "parameters",
    "timing",
    "tracker",
    "egomotion",
    "observer",
    "navigation",
    "mapping",
    "pipeline",
    "autopilot",
    "messages",
    "recordings",
    "checks",
    "simulation",
    "offline",
    "api",
    "nodes",
    "bench",
    "cli",
    "__main__",
    "__init__",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): {*imports(path)}
    for path in (ROOT / PACKAGE).rglob("*.py")
}


def test_imports_run_one_way():
    for module, names in MODULES.items():
        for name in names:
            if name.startswith(PACKAGE):
                assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(module.split(".")[1]), (
                    module,
                    name,
                )


def test_no_test_imports_the_benchmarks():
    for path in (ROOT / "test").glob("*.py"):
        assert not any(name.startswith(f"{PACKAGE}.bench") for name in imports(path)), path


def test_only_the_nodes_import_ros():
    for module, names in MODULES.items():
        assert ".nodes." in module or not any(
            re.match(r"rclpy|tf2|launch|cv_bridge|\w+_msgs", name) for name in names
        )


def test_the_three_nodes_import_only_what_package_xml_declares():
    declared = set(
        re.findall(r"<exec_depend>(?:python3-)?(.*?)(?:_py)?<", (ROOT / "package.xml").read_text())
    ) | {"cv2"}
    waiting, seen = (
        [
            f"{PACKAGE}.nodes.{name}"
            for name in ("main", "launching", "tracker", "egomotion", "observer")
        ],
        set(),
    )
    while waiting:
        seen.add(module := waiting.pop())
        for name in MODULES[module]:
            top = name.split(".")[0]
            assert top in {PACKAGE, *declared, *sys.stdlib_module_names}, (module, name)
            waiting += {name, name.rpartition(".")[0]} & MODULES.keys() - seen


def test_the_version_is_the_same_everywhere():
    version = vslam_observer_ros.__version__
    assert f"<version>{version}<" in (ROOT / "package.xml").read_text()
    assert f'version="{version}"' in (ROOT / "setup.py").read_text()
