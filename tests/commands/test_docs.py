"""The docs' examples run as they are written."""

import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module

from fdbf.array import EXAMPLE_ARRAY_FILE
from fdbf.readers.options import ArrayOptions
from teacher.app import plain
from train.app import train

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BRIEFLY = ["data.count=30", "trainer.max_epochs=2", "workers=1", "logger.wandb=disabled"]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_guide_leads_from_an_export_to_a_verified_table_and_a_model(run_fdbf, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE_ARRAY_FILE.with_suffix(".s72p"), "panel.s72p")
    outputs = {}
    for language, text in blocks(ROOT / "docs" / "your-own-array.md"):
        if language == "yaml":
            with Path("panel.yaml").open("a") as description:
                description.write(text)
            continue
        for program, *arguments in map(shlex.split, text.splitlines()):
            if program == "fdbf-train":
                with initialize_config_module("conf", version_base="1.3"):
                    config = plain(compose("train", [*arguments, *BRIEFLY]))
                train(config, Path(config["output"]))
            else:
                outputs[arguments[0]] = outcome = run_fdbf(*arguments)
                assert (outcome.code, "Warning" in outcome.err) == (0, False), outcome.err
    assert "All 15 beams are safe" in outputs["verify"].out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(text for language, text in blocks(page) if language == "python"), {})
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in linked.read_text(encoding="utf-8").lower()


def test_every_array_option_is_documented():
    page = (ROOT / "docs" / "array-files.md").read_text(encoding="utf-8")
    assert [option.name for option in fields(ArrayOptions) if f"`{option.name}`" not in page] == []
