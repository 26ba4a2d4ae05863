"""What a notebook shows."""

from dataclasses import replace

import numpy as np

import fdbf
from fdbf import plots


def test_a_design_shows_its_verdict_and_its_codes_as_the_panel(example):
    design = fdbf.solve(example.replace(states=fdbf.States.ideal(4, 4)), 20, 40, -12)
    shown = design._repr_html_()
    assert f"{design.eirp_dbm:.2f} dBm" in shown
    assert "safe, with a margin" in shown
    phases, gains = (panel.partition("</pre>")[0] for panel in shown.split("<pre>")[1:])
    for panel, codes in ((phases, design.codes), (gains, design.gain_codes)):
        assert np.loadtxt(panel.splitlines())[::-1].ravel().tolist() == codes.tolist()


def test_weights_with_no_codes_show_their_phases_and_that_they_are_over(example):
    shown = fdbf.baselines.conjugate(example, 20, 40, -12, None)._repr_html_()
    assert all(words in shown for words in ("OVER THE LIMIT", "free weights", "Phases in degrees"))


def test_an_array_shows_its_ports_and_what_was_stated(example):
    shown = example.replace(phase_error_deg=2)._repr_html_()
    assert all(words in shown for words in ("28 GHz", "R1 ", "T72", "ideal phases", "errors of 2 deg"))


def test_text_stays_text(example):
    shown = replace(fdbf.baselines.conjugate(example, 0, 0, 0), source="<script>")._repr_html_()
    assert ("<script>" in shown, "&lt;script&gt;" in shown) == (False, True)


def test_a_figure_draws_itself_without_pyplot():
    assert plots.states_figure(fdbf.States.ideal(2))._repr_png_().startswith(b"\x89PNG")
