"""The order of a TIFF's pages."""

import numpy as np
import pytest
import tifffile
import zarr

from odl_afire.io import Reconstruction
from odl_afire.io.scan_file.geometry import ImageGrid
from odl_afire.io.writers.maps import choose_maps
from odl_afire.io.writers.ome_zarr import write_ome_zarr
from odl_afire.io.writers.tiff import write_tiff
from odl_afire.physics import Material


@pytest.mark.parametrize(("spacing", "depth"), [(0.2, 3), (0.2, None), (-0.2, None)])
def test_unmirrored_pages_lie_as_the_slices_of_ome_zarr_do(tmp_path, spacing, depth):
    images = zarr.array(np.random.default_rng(0).random((3, 1, 5, 4), "f4"))
    grid, water = (
        ImageGrid((5, 4), (1, 1), slice_spacing=spacing, depth=depth),
        Material.named("water"),
    )
    result = Reconstruction(images, (water,), grid, [{}] * 3, {})
    (chosen,) = choose_maps([water])
    write_ome_zarr(tmp_path / "a.zarr", result, chosen)
    write_tiff(tmp_path / "a.tif", result, chosen, unmirrored=True)
    write_tiff(tmp_path / "b.tif", result, chosen)
    expected = zarr.open_group(tmp_path / "a.zarr")["0"][:]
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "a.tif"), expected)
    with tifffile.TiffFile(tmp_path / "b.tif") as usual:
        np.testing.assert_array_equal(usual.asarray()[0], images[0, 0].T[::-1])
        differs = not np.array_equal(usual.asarray(), expected)
        assert ("mirror image" in usual.imagej_metadata["Info"]) == differs
