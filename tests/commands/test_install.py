"""What an install promises: its dependencies, its version, and commands that work in any folder."""

import ast
import os
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
import typer.core
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import fdbf
from fdbf.array import EXAMPLE_ARRAY_FILE

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
OWN = {"conf", "fdbf", "teacher", "train"}
# Each of these is released in step with the library that is declared, which pins it.
PART_OF = {"distributed": "dask", "pydantic-core": "pydantic"}


def declared(*extras):
    lines = PROJECT["dependencies"] + [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    return {canonicalize_name(each.name): each for each in map(Requirement, lines)}


def imported_by(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield node.module.partition(".")[0]


@pytest.mark.slow
def test_every_imported_library_is_declared():
    providers = packages_distributions()
    for package, extras in {"fdbf": ["serve", "bench"], "teacher": ["train", "cluster"], "train": ["train"]}.items():
        modules = set(imported_by(package)) - OWN - sys.stdlib_module_names
        libraries = {canonicalize_name(providers.get(module, [module])[0]) for module in modules}
        assert {PART_OF.get(name, name) for name in libraries} - set(declared(*extras)) == set(), package


@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("hydra-core", "1.3.1"),
        ("lightning", "2.5.5"),
        ("lightning", "2.7.0"),
        ("numba", "0.61.2"),
        ("pydantic", "1.10.0"),
        ("scs", "3.3.0"),
        ("typer", "0.16.1"),
    ],
)
def test_releases_that_cannot_run_fdbf_or_are_unchecked_are_refused(name, broken):
    assert broken not in declared("train", "serve")[name].specifier


def test_the_lowest_versions_cover_every_dependency():
    extras = ["train", "cluster", "serve", "bench"]
    output = subprocess.check_output([sys.executable, ROOT / ".ci" / "lowest_versions.py", *extras], text=True)
    lowest = dict(line.split()[0].split("==") for line in output.splitlines())
    for name, requirement in declared(*extras).items():
        if requirement.marker is None:
            assert lowest[name] in requirement.specifier
            assert name == "torch" or f">={lowest[name]}" in str(requirement.specifier)


@pytest.mark.parametrize(("platform", "pinned"), [("linux", True), ("darwin", False), ("win32", False)])
def test_torch_is_pinned_on_the_platform_of_ci_alone(platform, pinned):
    pin = Requirement((ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()[-1])
    assert (pin.marker is None or pin.marker.evaluate({"sys_platform": platform, "python_version": "3.11"})) == pinned


def test_the_command_and_the_changelog_give_the_packages_version(run_fdbf):
    assert run_fdbf("--version") == (0, f"fdbf {fdbf.__version__}\n", "")
    assert f"\n## {fdbf.__version__}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")


def test_a_pattern_of_ports_is_not_taken_for_file_names_on_windows(run_fdbf, tmp_path, monkeypatch):
    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    monkeypatch.setattr(typer.core, "os", Windows())
    monkeypatch.chdir(tmp_path)
    Path("Tx_notes.txt").touch()
    Path("pair.s2p").write_text(
        "! Port[1] = Tx1\n! Port[2] = Rx1\n# GHz S RI R 50\n28 0.1 0 0.01 0.02 0.01 0.02 0.1 0\n"
    )
    outcome = run_fdbf("inspect", "pair.s2p", "--tx-ports", "Tx*", "--grid", "2x1", "--pitch-mm", 5)
    assert outcome.code == 0, outcome.err


def test_a_tilde_is_the_home_folder_unless_it_starts_a_name(run_fdbf, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    design = ("codebook", EXAMPLE_ARRAY_FILE, "--theta", 0, "--phi", 0, "--p-max", 20)
    assert run_fdbf(*design, "--output=~/beams.csv").code == 0
    shutil.copy(tmp_path / "beams.csv", "~$beams.csv")
    for table in ("~/beams.csv", "~$beams.csv"):
        assert run_fdbf("verify", table, EXAMPLE_ARRAY_FILE).code == 0


@pytest.mark.slow
def test_a_users_own_modules_do_not_hide_the_commands_or_their_workers(tmp_path):
    (tmp_path / "conf").mkdir()
    for name in ("train.py", "teacher.py", "conf/__init__.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    (tmp_path / "mine.py").touch()
    # As pip writes it. Under ddp, Lightning runs it again for the second process.
    module, function = PROJECT["scripts"]["fdbf-train"].split(":")
    script = tmp_path / "bin" / "fdbf-train"
    script.parent.mkdir()
    script.write_text(f"from {module} import {function}\n{function}()\nimport mine\n")
    labels = ["data.count=30", "data.shard_size=10", "data.p_max_dbm=[-6,-4]", "workers=2"]
    training = ["trainer.max_epochs=1", "trainer.devices=2", "trainer.strategy=ddp", "logger.wandb=disabled"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([".", str(ROOT)])}
    subprocess.run([sys.executable, script, *labels, *training], cwd=tmp_path, env=environment, check=True, timeout=600)
    assert fdbf.Beamformer.load(tmp_path / "runs" / "model.fdbf").student.training["labels"] == 30
