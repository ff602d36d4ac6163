# A released path, which aliases.py provides at run time.
from ..calibration import Filtration as Filtration
from ..calibration import estimate_offset as estimate_offset
from ..calibration import fit_filtration as fit_filtration
