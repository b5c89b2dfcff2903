"""Geometries that are given view by view, from ASTRA, RTK and our own files."""

import re
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import scanners
import torch
from support import CONE, relative_error

import torchct as ct

ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)


@pytest.fixture
def astra():
    return pytest.importorskip("astra")


def plain_geometries(astra):
    make = astra.create_proj_geom
    return {
        ct.FanBeam: make("fanflat", 1.5, 60, ANGLES, 200, 100),
        ct.ParallelBeam: make("parallel", 1.0, 60, ANGLES),
        ct.ConeBeam: make("cone", 1.5, 1.2, 20, 60, ANGLES, 200, 100),
    }


def test_vectors_give_the_simplest_class_that_fits(astra):
    for kind, geometry in plain_geometries(astra).items():
        scan, _ = ct.io.from_astra(astra.geom_postalignment(geometry, 2.5))
        assert type(scan) is kind and scan.offset == pytest.approx(2.5)
        assert torch.allclose(scan.angles, torch.from_numpy(ANGLES))


@pytest.mark.parametrize(
    ("kind", "model"), [(ct.FanBeam, "line_fanflat"), (ct.ParallelBeam, "line")]
)
def test_a_slices_vectors_project_as_in_astra(astra, kind, model):
    geometry, volume = astra.geom_2vec(plain_geometries(astra)[kind]), astra.create_vol_geom(30, 36)
    geometry["Vectors"] += np.random.default_rng(0).normal(0, [0.1, 0.1, 2, 2, 0.05, 0.05], (24, 6))
    scan, grid = ct.io.from_astra(geometry, volume)
    x = torch.rand(30, 36)
    expected = astra.create_sino(x.numpy(), astra.create_projector(model, geometry, volume))[1]
    assert type(scan) is ct.VectorBeam
    assert relative_error(ct.Projector(scan, grid, "siddon")(x), expected) < 1e-3


def test_vectors_may_be_nested_lists_as_in_json(astra):
    geometry = astra.geom_2vec(plain_geometries(astra)[ct.ConeBeam])
    listed = geometry | {"Vectors": geometry["Vectors"].tolist()}
    assert ct.io.from_astra(listed) == ct.io.from_astra(geometry)


def test_parallel_rows_are_a_stack_only_if_they_are_its_slices(astra):
    geometry = astra.create_proj_geom("parallel3d", 1.0, 1.0, 8, 40, ANGLES)
    stack, plane = ct.io.from_astra(geometry, astra.create_vol_geom(20, 22, 8))
    rows, volume = ct.io.from_astra(astra.geom_2vec(geometry), astra.create_vol_geom(20, 22, 10))
    assert type(stack) is ct.ParallelBeam and type(rows) is ct.VectorBeam
    x = torch.rand(10, 20, 22, dtype=torch.float64)
    assert relative_error(ct.Projector(rows, volume)(x), ct.Projector(stack, plane)(x[1:-1])) < 1e-9


def test_a_raised_circle_is_a_cone_with_a_lowered_grid(astra):
    geometry = astra.geom_2vec(plain_geometries(astra)[ct.ConeBeam])
    geometry["Vectors"][:, 2] += 6
    cone, grid = ct.io.from_astra(geometry, astra.create_vol_geom(20, 20, 12))
    source, middle, across, up = geometry["Vectors"].reshape(-1, 4, 3).transpose(1, 0, 2)
    given = ct.VectorBeam(middle, across, 60, source=source, row_step=up, rows=20)
    x = torch.rand(grid.shape, dtype=torch.float64)
    expected = ct.Projector(given, ct.VolumeGrid(grid.shape))(x)
    assert cone.row_offset == -5 and relative_error(ct.Projector(cone, grid)(x), expected) < 1e-6
    with pytest.warns(UserWarning, match="z = 6 mm"):
        ct.io.from_astra(geometry)


def test_a_real_gantrys_rays_are_those_of_its_own_matrices(data, tmp_path):
    path = data / "headers" / "geometry_elekta.xml"
    texts = (element.text for element in ElementTree.parse(path).iter("Matrix"))
    matrices = np.array([text.split() for text in texts], float).reshape(-1, 3, 4)
    header = (
        f"NDims = 3\nOffset = -30 -8 0\nElementSpacing = 10 4 1\nDimSize = 4 3 {len(matrices)}\n"
    )
    header += "ElementType = MET_FLOAT\nElementDataFile = LOCAL\n"
    (views := tmp_path / "views.mha").write_bytes(header.encode() + bytes(48 * len(matrices)))
    scan = ct.io.read(path, projections=str(views)).scan
    corner = scan.detector - 1.5 * scan.channel_step - scan.row_step
    x, y, z = corner.lerp(scan.source, 0.3).T.numpy()
    u, v, w = np.einsum("nij,jn->in", matrices, np.stack([x, z, -y, 1 + 0 * x]))
    assert np.allclose(u / w, -30, atol=1e-4) and np.allclose(v / w, -8, atol=1e-4)


def test_rtks_source_offset_and_out_of_plane_angle_are_read(tmp_path):
    scan = ct.io.read(scanners.rtk(tmp_path, OutOfPlaneAngle=30, SourceOffsetX=3)).scan
    assert scan.source[0].tolist() == pytest.approx(
        [3, -scanners.NEAR * 3**0.5 / 2, -scanners.NEAR / 2]
    )
    curved = {"OutOfPlaneAngle": 5, "RadiusCylindricalDetector": scanners.FAR}
    with pytest.raises(ValueError, match="RadiusCylindricalDetector needs a plain circle"):
        ct.io.read(scanners.rtk(tmp_path, **curved))


def test_the_scan_file_holds_vectors_exactly(tmp_path):
    scan, path = CONE.vectors().moved(torch.randn(96, 3), torch.randn(96, 3)), tmp_path / "s.h5"
    ct.io.write_scan(path, torch.zeros(scan.shape), scan)
    with h5py.File(path) as file:
        assert file.attrs["version"] == 4 and ct.io.read(path).scan == scan
    assert re.match(r"VectorBeam\(detector=<96 x 3>", repr(scan))
