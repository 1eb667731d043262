"""The time left, on runs whose timing is made up."""

import pytest

from hpcfit.service.runs.outlook import Outlook

COSTS = [1.0, 2.0, 0.5, 4.0]


def test_a_steady_run_is_foreseen_exactly_whatever_was_passed_over():
    outlook = Outlook(began=100.0)
    reports = [(0, 0.5, 105), (0, 1.0, 110), (2, 1.0, 115), (3, 0.25, 125), (3, 1.0, 155)]
    left = [outlook.after_a_chunk(COSTS, *report)[1] for report in reports]
    assert left == pytest.approx([70, 65, 40, 30, 0])


def test_a_slow_stage_does_not_set_the_pace_of_all_the_later_ones():
    outlook = Outlook(began=0.0)
    for report in (0, 1.0, 10), (1, 1.0, 30), (2, 0.2, 40):
        outlook.after_a_chunk(COSTS, *report)
    own, later = 30, 4 * 50 / 3.2
    assert outlook.after_a_chunk(COSTS, 2, 0.4, 50)[1] == pytest.approx(own + later)


def test_a_resumed_run_counts_only_its_own_work_and_not_its_compiling():
    outlook = Outlook(began=0.0, progress=0.5)
    assert outlook.after_a_chunk(COSTS, 3, 0.51, 20) == (pytest.approx(5.54 / 7.5), None)
    assert outlook.after_a_chunk(COSTS, 3, 0.52, 21)[1] == pytest.approx(48)
