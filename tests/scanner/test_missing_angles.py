"""Which directions a geometry lacks."""

import numpy as np
import pytest

from odl_afire.projector.geometry.reading import read_beam
from odl_afire.scanner.missing_angles import missing_angles
from tests.simulated import fan


@pytest.mark.parametrize(
    ("degrees", "options", "wedge"),
    [(90, {}, 120), (220, {"columns": 80, "offset": 32}, 140), (225, {}, 0), (360, {}, 0)],
)
def test_missing_angles_follow_from_the_geometry(degrees, options, wedge):
    geometry = fan(np.radians(np.arange(0, degrees, 2.0)), **options)
    beam = read_beam(geometry)
    found = [each.value for each in missing_angles([beam], 10)]
    assert found == pytest.approx([wedge] * bool(wedge), abs=8)
