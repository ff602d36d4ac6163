from ..workflow import describe as describe
from ..workflow import reconstruct_to as reconstruct_to
from ..workflow import reconstruct_volume as reconstruct_volume
from .scan_file.scan import Scan as Scan
from .scan_file.scan import load_scan as load_scan
from .writers.results import Reconstruction as Reconstruction
from .writers.stores import load_result as load_result
