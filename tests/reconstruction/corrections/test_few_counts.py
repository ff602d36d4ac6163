"""Narrow bins that count mostly zeros."""

import numpy as np

import odl_afire as af
from odl_afire.sinogram.weights import ray_importance
from tests.counters import Counter, model, passed

EDGES = np.linspace(25, 95, 8)


def starved_scan():
    angles, across = np.arange(120)[:, None] * np.pi / 60, (np.arange(96) - 47.25) * 25 / 96

    def chord(radius, x):
        return 2 * np.sqrt(np.maximum(radius**2 - (across - x * np.cos(angles)) ** 2, 0))

    counter, bone = Counter(EDGES), chord(1.6, 4)
    means = 8e3 * counter.counts(passed(water=chord(10, 0) - bone, bone=1.92 * bone))
    flat = 8e3 * counter.counts(passed(water=np.zeros((1, 96))))
    return means, np.random.default_rng(0).poisson(means), flat


def test_zeros_count_without_bias_and_by_poisson_s_weights():
    means, counts, flat = starved_scan()
    counts[0, :, 15] = 0  # a dead cell, in bright rays
    data = af.Transmission(counts / flat)
    measured = af.Measurements.of(model(120, 96, thresholds=EDGES), data, photons=list(flat[:, 0]))
    measured = af.correct(measured, ["low_counts"])[0]

    sparse = means[0] < 0.3
    assert sparse.mean() > 0.1 and (counts[0][sparse] == 0).mean() > 0.8
    assert measured.gaps[0].missing[sparse].mean() < 0.01 and measured.gaps[0].missing[:, 15].all()
    errors = measured.data[0] + np.log(means[0] / flat[0])
    few = (means[0] < 1) & ~measured.gaps[0].missing
    assert abs(np.average(errors[few], weights=means[0][few])) < 0.05
    darkest = means[3] < np.quantile(means[3], 0.1)
    per_count = [np.median((w / m)[darkest]) for w, m in zip(ray_importance(measured)[0], means)]
    assert max(per_count) < 2 * min(per_count)
