import re

import pytest

from fdbf import cli
from fdbf.cli.help import COMMON_FLAGS


def flags_listed(text):
    """The spellings at the left of the help, and not those that a description mentions."""
    terms = re.findall(r"(?m)^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)(?: \S+){0,2}(?:  |$)", text)
    return {flag for term in terms for flag in re.split(", | / ", term)}


@pytest.fixture(autouse=True)
def _narrow_screen(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


@pytest.mark.parametrize("name", cli.COMMANDS)
def test_help_fits_on_a_screen_and_help_all_has_every_flag_but_the_hidden(run_fdbf, name):
    flags = [each for each in cli.load_command(name).params if each.param_type_name == "option" and not each.hidden]
    brief, full = run_fdbf(name, "--help"), run_fdbf(name, "--help-all")
    lines = brief.out.splitlines()
    assert (brief.code, full.code) == (0, 0)
    assert lines[0].startswith(f"Usage: fdbf {name}")
    assert len(lines) <= 40
    assert max(map(len, lines)) <= 80
    assert flags_listed(full.out) == {spelling for each in flags for spelling in (*each.opts, *each.secondary_opts)}

    first_spellings = {each.opts[0] for each in flags}
    required = {each.opts[0] for each in flags if each.required}
    shown = flags_listed(brief.out) & first_spellings
    assert shown == required | set(COMMON_FLAGS[name].split())
    assert ("--help-all" in lines[-1]) == (shown != first_spellings)
