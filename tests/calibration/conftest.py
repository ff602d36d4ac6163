import pytest

from odl_afire.calibration import calibrate
from tests.calibration.phantoms import BONE, TEFLON, WATER, flats, operator, scan


@pytest.fixture(scope="session")
def calibration():
    """The sound scanner's, from contents that list air, and bone twice."""
    return calibrate(operator(), scan(), [TEFLON, "air", BONE, WATER, "bone"], photons=flats())
