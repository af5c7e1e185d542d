"""The public names. One may be added here, but none removed."""

import re
from pathlib import Path

import jaxdm

PUBLIC = """
    Analysis Background BackgroundShape ConstantBackground Dataset Detector Estimate Estimator
    ExponentialBackground Halo HaloMixture InputError JaxdmWarning Likelihood ONE_SIGMA Resolution
    ShiftedMaxwellian StandardHalo Status Stream Study TWO_SIGMA TabulatedBackground
    TabulatedEfficiency TabulatedHalo Target UpperLimits Wimp acceptable_background analyze
    background_sensitivity background_share best_fit check_errors compare cumulative_counts
    estimate_coupling estimate_cross_section estimate_mass estimate_moment
    estimate_speed_distribution expected_counts expected_dataset exposure_for fit
    halo_with_dark_disk halo_with_stream helm load_fit load_study mass_curve max_energy min_speed
    parse_exposure propagate rate read_analysis read_background read_comparison read_efficiency
    read_events read_halo read_model read_study reconstruct recorded_rate reproduce
    resolution_bias run_study sample_posteriors save_fit save_study simulate spectrum_dataset
    speed_range statistics upper_limits widening_bins woods_saxon
"""
STATUSES = """
    ok too_few_events empty_first_bin negative_mass unbounded_mass singular_covariance
    no_shared_speeds separate_ranges background_exceeds_signal invalid_input no_signal out_of_reach
    not_converged at_boundary
"""


def test_names():
    assert jaxdm.__all__ == PUBLIC.split()
    assert all(getattr(jaxdm, name) is not None for name in jaxdm.__all__)


def test_saved_results_keep_the_meaning_of_their_status_numbers():
    assert {status.value: status.label for status in jaxdm.Status} == dict(
        enumerate(STATUSES.split())
    )


def test_the_reference_lists_every_name():
    reference = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert set(jaxdm.__all__) <= set(re.findall(r"`(\w+)`", reference))
