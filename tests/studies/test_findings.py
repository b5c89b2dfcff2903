"""Each of the papers' studies, at its quick size, points the way that docs/findings.md says."""

import pytest

pytestmark = pytest.mark.slow
PWLS = "GS-PWLS", "ICM-PWLS", "KL-PWLS"


def column(rows, value, key="method", **only):
    return {row[key]: row[value] for row in rows if only.items() <= row.items()}


def test_pwls_removes_streaks_and_hann_is_quietest_where_there_are_none(study):
    rows, matched = study("comparison").values()
    widths, streaks = (column(matched, key) for key in ("FWHM", "streaks"))
    assert max(widths.values()) < 1.07 * min(widths.values())
    assert all(streaks[method] < 0.7 * streaks["Hann FBP"] for method in PWLS)
    streaks = column(rows, "streaks", phantom="shoulder")
    assert all(streaks[method] < 0.6 * streaks["Hann FBP"] for method in PWLS)
    noise = column(rows, "noise in water", phantom="qa_cylinder")
    assert min(noise, key=noise.get) == "Hann FBP"


def test_pwls_blurs_across_the_noisy_rays_and_kl_trades_better_than_icm(study):
    rows, upright = study("tradeoff")["Noise against resolution"], "vertical FWHM, pixels"
    assert all(row["horizontal"] < 0.8 * row[upright] for row in rows if row["method"] in PWLS)
    for measure in upright, "noise, HU":
        at_most_smoothing = column(rows, measure)
        assert at_most_smoothing["KL-PWLS"] < at_most_smoothing["ICM-PWLS"]


def test_the_timing_study_times_all_three_methods(study):
    """Which is fastest is for a benchmark to say, since no test may depend on a time."""
    assert [name.split(",")[0] for name in column(study("timing")["Time"], "seconds")] == [*PWLS]


def test_blur_harms_the_observer_the_pwls_methods_tie_and_the_study_resumes(study, tmp_path):
    first = study("roc")
    for method in "Hann FBP", *PWLS:
        light, heavy = column(first["Tuning"], "index", "setting", method=method).values()
        assert heavy < 0.7 * light
    paired = column(first["Paired tests"], "p_value", "methods")
    assert all(p > 0.05 for methods, p in paired.items() if "FBP" not in methods)

    (kept,), (lost,) = (tmp_path.glob(f"parts/*/ratings-{name}-PWLS.pt") for name in ("ICM", "KL"))
    saved_at = kept.stat().st_mtime_ns
    lost.unlink()
    assert study("roc") == first and kept.stat().st_mtime_ns == saved_at


def test_tuned_pwls_saves_dose_and_stays_below_the_ideal_observer(study):
    points, rows = study("dose").values()
    shares = [point["of the ideal, %"] for point in points if "setting" in point]
    assert shares and max(shares) < 50
    for place in "quiet", "on the streaks":
        dose = column(rows, "dose, %", lesion=place)
        assert dose["GS-PWLS"] < dose["KL-PWLS"] < 0.95 * dose["Hann FBP"]


def test_on_the_full_studys_grid_the_default_saves_dose_and_modulation_shrinks_a_saving(study):
    only = "quick.settings={GS-PWLS:[1e6],KL-PWLS:[]}", "quick.fractions=[1.0,0.5]"
    given = "dose", "quick.size=256", "quick.photons=4e5", *only
    _, rows = study(*given).values()
    for place in "quiet", "on the streaks":
        dose = column(rows, "dose, %", lesion=place)
        assert dose["the default"] <= dose["Hann FBP"]
    _, rows = study(*given, "modulation=0.5").values()
    assert dose["GS-PWLS"] < column(rows, "dose, %", lesion="on the streaks")["GS-PWLS"] < 100


def test_the_segmented_log_evens_the_variance_and_the_single_log_does_not(study, data):
    rows = study("calibration", f"data={data}")["Stabilised variance"]
    ratio = {r["transform"]: r["most, without it"] / r["least, without it"] for r in rows}
    assert ratio["exact"] < 1.1 < ratio["segmented log"] < 1.7 < ratio["arctan"] < ratio["log"]


def test_lus_filter_beats_hann_only_with_a_smoothed_spectrum(study, data):
    rows = study("wiener", f"data={data}")["The cylinder, HU"]
    error, rings = column(rows, "RMSE"), column(rows, "rings")
    hann = min(value for method, value in error.items() if "Hann" in method)
    assert error["segmented log, smoothed spectrum"] < hann < error["segmented log"]
    assert error["segmented log"] < error["single log"] and rings["single log"] < rings["ramp FBP"]


def test_the_filter_removes_shading_and_weights_from_means_are_quieter_than_equation_18s(study):
    rows = study("low_signal")["Error, HU"]
    shading, noise = (column(rows, key, "image") for key in ("shading", "noise"))
    papers, means = (
        "ICD, filter and electronic-noise weights",
        "ICD, filter, weights from 3 x 3 means",
    )
    assert shading["FBP, absolute counts"] < -2 * abs(shading["FBP, filter"])
    assert shading["ICD, absolute counts"] < -max(abs(shading[papers]), abs(shading[means]))
    assert noise[means] < noise[papers]


def test_restoration_removes_rings_with_an_overlap_and_fastest_by_jacobi(study):
    tables = study("crosstalk")
    rings = column(tables["Rings in the heart, no noise"], "RMS, HU", "data")
    assert all(value > 50 for name, value in rings.items() if "no air scan" in name)
    assert max(rings["both, restored"], rings["3% gain errors, air scan"]) < 0.01
    assert 0.01 < rings["both, air scan"] < rings["module boundaries, no air scan"] / 5
    worst = column(tables["Tiles against the whole, HU"], "worst", "overlap")
    assert worst[4] < 0.1 and min(worst[0], worst[2]) > 1
    errors = column(tables["CG against the direct solve"], "error", iterations=20)
    assert errors["jacobi"] < 1e-8 < 1e-3 < errors["None"]


def test_area_weighting_evens_out_the_noise(study):
    rows = study("uniformity")["Standard deviation of the image"]
    outermost = column(rows, "of the centre's")
    assert outermost["linear"] > 1.25 and outermost["area"] == pytest.approx(1, abs=0.03)


def test_kl_pwls_smooths_the_colons_wall_but_no_more_than_hann_on_three_slices(study):
    rows = study("colonography")["Cleansing"]
    rough = column(rows, "wall's roughness, degrees")
    assert rough["original"] < rough["Hann, three slices"] < rough["KL-PWLS"] < rough["ramp"]
    assert set(column(rows, "segments").values()) == {1}


def test_a_polyp_is_easier_to_detect_from_three_slices(study):
    index = column(study("polyp_detection")["A submerged polyp"], "index")
    assert min(index["KL-PWLS"], index["Hann, three slices"]) > index["Hann"]
