"""The one rule by which runs undo a round and back off."""

import math

import pytest

from asyncprox.acceleration.safeguard import Backoff, Safeguard


@pytest.mark.parametrize("merit", [1.001, math.inf, math.nan])
def test_a_round_that_increases_the_merit_is_refused(merit):
    safeguard = Safeguard("start", 2.0)
    assert safeguard.accepts("better", 1.0)
    assert not safeguard.accepts("worse", merit)
    assert (safeguard.kept, safeguard.previous, safeguard.merit) == ("better", "start", 1.0)
    assert (safeguard.successes, safeguard.failures) == (0, 1)
    assert safeguard.accepts("safe", merit, may_increase=False)
    assert (safeguard.kept, safeguard.successes, safeguard.failures) == ("safe", 1, 0)


def test_the_rounding_of_terms_that_cancel_is_neither_a_failure_nor_a_fall():
    assert not Safeguard(0, 1.0).accepts(1, 1.0 + 1e-9)
    for merit in (1.0 + 1e-9, 1.0 - 1e-9):
        safeguard = Safeguard(0, 1.0, magnitude=1e6)
        assert safeguard.accepts(1, merit)
        assert not safeguard.fell
    assert not Safeguard(0, 1.0, tolerance=0.0).accepts(1, 1.0)


def test_tolerated_increases_do_not_add_up_if_the_best_point_is_kept():
    safeguard = Safeguard("best", 1.0, tolerance=9.0, keeps_best=True)
    assert safeguard.accepts("near", 8.0)
    assert not safeguard.accepts("far", 11.0)
    assert safeguard.kept == "best"


def test_divergence_is_measured_from_the_first_finite_merit_that_is_not_zero():
    safeguard = Safeguard(0, math.inf)
    for merit, diverged in [(0.0, False), (1e20, False), (1e34, False), (1e36, True)]:
        safeguard.accepts(0, merit, may_increase=False)
        assert safeguard.has_diverged() == diverged


def test_a_setting_backs_off_and_relaxes_within_its_bounds():
    setting, values = Backoff(1.0, growth=4.0, decay=0.25, least=0.5, most=10.0), []
    for change in [setting.tighten] * 2 + [setting.relax] * 3:
        change()
        values.append(setting.value)
    assert values == [4.0, 10.0, 2.5, 0.625, 0.5]
