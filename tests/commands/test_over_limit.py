"""The check behind `fdbf evaluate`'s "Over limit", which must not trust the verifier."""

import json
from dataclasses import replace

import numpy as np
import pytest

import fdbf
from fdbf.plots.report import write_report
from fdbf.verifier.builds import over_limit
from tests.helpers import complex_normal, random_array, responses, si_dbm


def judged(array, limit, seed=1):
    request, generator = fdbf.Request.checked(array, 0, 0, limit, p_tx_dbm=27), np.random.default_rng(seed)
    counts = request.states.phase_count, request.states.gain_count
    return fdbf.verify(request, *(generator.integers(count, size=array.tx_count) for count in counts))


@pytest.mark.parametrize("shape", [None, (3, 5), (6, 3, 5)], ids=["ideal", "shared", "each"])
def test_a_hair_over_at_any_antenna_is_found_whatever_the_design_claims(shape):
    generator = np.random.default_rng(0)
    array = random_array(0, 6, 4).replace(
        H=0.02 * complex_normal(generator, 3, 4, 6),
        calibration=complex_normal(generator, 6) * (np.arange(6) != 2),
        coupling_error=[0.01, 0, 0.02, 0.005],
        states=shape and complex_normal(generator, *shape),
    )
    design = judged(array, 100)
    levels = si_dbm(array, responses(design) if shape else np.exp(2j * np.pi * design.codes / 16), 27)
    limits = np.vstack([levels, levels - 1e-6 * np.eye(4)])
    claims = {"safe": True, "si_dbm": levels - 100, "excitation": 0 * design.excitation}
    expected = [False, True, True, True, True]
    assert over_limit([replace(judged(array, own), **claims) for own in limits]).tolist() == expected
    assert over_limit([design] * 5, limits).tolist() == expected


def test_with_random_errors_only_a_share_well_above_the_risk_is_flagged():
    array = random_array(0, 6, 4, phase_error_deg=3, gain_error_db=0.3, risk=0.01)
    design, generator = judged(array, 100), np.random.default_rng(2)
    gains_db, phases = generator.normal(0, [[[0.3]], [[np.radians(3)]]], (2, 50_000, 6))
    peaks = si_dbm(array, design.excitation * 10 ** (gains_db / 20) * np.exp(1j * phases), 27).max(axis=1)
    limits = np.quantile(peaks, 1 - np.array([[0], [0.005], [0.01], [0.04], [0.9]]))
    assert over_limit([design] * 5, limits).tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("fault", ["passes too much", "records a looser limit"])
def test_evaluate_catches_a_broken_verifier(run_fdbf, monkeypatch, fault):
    sound, is_over = fdbf.Beamformer.design, {}

    def broken(self, theta_deg, phi_deg, p_max_dbm):
        design = sound(self, theta_deg, phi_deg, p_max_dbm + 0.5)
        is_over[theta_deg] = design.peak_si_dbm > p_max_dbm
        asked = design.request._replace(p_max_dbm=design.request.p_max_dbm - 0.5)
        return replace(design, request=asked, si_dbm=design.si_dbm - 0.5) if fault == "passes too much" else design

    monkeypatch.setattr(fdbf.Beamformer, "design", broken)
    figures = json.loads(run_fdbf("evaluate", "--count", 12, "--effort", 0.01, "--json").out)[-1]
    assert 0 < figures["over_limit"] == sum(is_over.values()) < 12


@pytest.mark.slow
def test_requests_without_a_design_are_not_over_and_the_report_explains_the_risk(example, tmp_path):
    loud = example.replace(H=1000 * example.H, phase_error_deg=1)
    beamformer = fdbf.Beamformer.example(fallback=False).with_coupling(loud)
    measures = fdbf.evaluate(beamformer, 1, effort=0.01)
    assert (measures.summary()[-1]["no_safe_design"], measures.over_limit.tolist()) == (1, [False])
    write_report(tmp_path / "r.html", "loud", beamformer, measures)
    assert "than the risk of 0.001" in (tmp_path / "r.html").read_text(encoding="utf-8")
