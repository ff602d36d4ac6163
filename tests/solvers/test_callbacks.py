"""The paper's metrics, and the progress bar."""

import io

import numpy as np
import odl
import pytest

import odl_afire as af
from tests.problems import dual_energy, flat, parallel_rays, reference_model

LINE = odl.rn(1)


def test_history_records_the_papers_four_metrics():
    # Unequal scans: ODL's weighted norms would give other figures.
    op, truth, data = dual_energy([parallel_rays(8)[0], parallel_rays(8, views=31)[1]])
    history, iterates = af.History(op, data, truth), []
    af.afire(op, op.domain.zero(), data, 4, callback=history & odl.solvers.CallbackStore(iterates))
    f, g = np.array([flat(x) for x in iterates]), [reference_model(op, x) for x in iterates]

    def size(values):
        return np.linalg.norm(values, axis=-1)

    assert history.image_errors == pytest.approx(size(f - flat(truth)) / size(flat(truth)))
    assert history.data_errors == pytest.approx(size(g - flat(data)) / size(flat(data)))
    assert history.image_changes == pytest.approx(size(np.diff(f, axis=0)) / size(f[:-1]))
    assert history.data_changes == pytest.approx(size(np.diff(g, axis=0)) / size(flat(data)))


def test_history_records_what_it_can_without_truth_or_data():
    history = af.History(odl.IdentityOperator(LINE))
    for value in (0, 2, 3):
        history([value])
    assert history.image_errors == history.data_errors == []
    assert history.image_changes == [2, 0.5]
    history.reset()
    history([1])
    assert (history.image_changes, len(history.seconds)) == ([], 1)


def test_history_leaves_its_own_time_out(clock):

    class Slow(odl.Operator):
        def _call(self, x):
            clock.now += 100
            return x.copy()

    history = af.History(Slow(LINE, LINE), rhs=[1])
    for _ in range(3):
        clock.now += 1
        history([0])
        with history.paused():
            clock.now += 10
    assert history.seconds == [1, 2, 3]


def test_the_progress_bar_counts_and_closes():
    screen, identity = io.StringIO(), odl.IdentityOperator(LINE)
    af.simplified_newton(identity, LINE.zero(), [1], identity, 3, af.ProgressBar(3, file=screen))
    assert "3/3" in screen.getvalue()
    assert screen.getvalue().endswith("\n")
