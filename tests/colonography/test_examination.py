"""Virtual colonoscopy in one call, on patients who lie any way and on coated polyps."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter

import torchct as ct
from torchct import colonography as colon

MM = 0.8, 0.8, 0.8


def bowel(tagging, coat):
    """A tube with a polyp of 7 mm on its roof: dry, tagged, and the polyp's surroundings."""
    z, y, x = np.meshgrid(*[(np.arange(104) - 51.5) * 0.4] * 3, indexing="ij", sparse=True)
    tube, beyond = np.hypot(x, y) + 0 * z < 14, np.sqrt(x**2 + (y + 12) ** 2 + z**2) - 3.5
    dry = np.where(gas := tube & (beyond > 0) & (abs(z) < 17), -1000.0, 40.0)
    wet = np.where(gas & ((y > 4) | (beyond < coat)), tagging, dry)
    noise = np.random.default_rng(1).normal(0, 12, (52,) * 3)
    scans = (gaussian_filter(v, 1.4).reshape([52, 2] * 3).mean((1, 3, 5)) for v in (dry, wet))
    volumes = (ct.from_hounsfield(torch.tensor(v + noise).float()) for v in scans)
    return *volumes, torch.tensor((tube & (beyond < 1.5))[::2, ::2, ::2])


@pytest.mark.parametrize(("tagging", "coat"), [(900, 1.2), (500, 2.0)])
@pytest.mark.parametrize("upright", [0, 1, 2])
def test_a_coated_polyp_keeps_its_size_however_the_patient_lies(tagging, coat, upright):
    dry, wet, near = (v.transpose(1, upright).flip(upright) for v in bowel(tagging, coat))
    found = colon.examine(wet, MM)
    solid, truth = (v > ct.WATER / 2 for v in (found.cleansed, dry))
    assert found.upright == upright and (solid[near].sum() / truth[near].sum() - 1).abs() < 0.15
    assert solid[dry < 0.2 * ct.WATER].float().mean() < 0.003


@pytest.mark.parametrize("offset", [0, 0.25, 0.5, 0.75])
def test_weak_tagging_goes_wherever_its_level_lies_and_bone_beside_the_colon_stays(offset):
    z, y, x = np.meshgrid(*(np.arange(n) - n / 2 + 0.5 for n in (32, 64, 64)), indexing="ij")
    lumen, bone = (np.hypot(x, y) < 12) & (abs(z) < 12), np.hypot(x - 21, y) < 6.5
    dry = np.where(bone, 900, np.where(lumen, -1000.0, 30))
    wet = dry + lumen * 1280 * np.clip(y - 3.5 - offset, 0, 1)
    for values in dry, wet:
        volume = ct.from_hounsfield(torch.tensor(gaussian_filter(values, 0.6)).float())
        cleansed = colon.cleanse(volume, (1, 1, 1))
        assert cleansed[16, 38:42, 30:34].max() < 0.1 * ct.WATER
        assert torch.equal(cleansed[bone], volume[bone])


def test_the_volume_of_fluid_that_was_removed_is_reported():
    dry, wet, _ = bowel(600, 0)
    inserted = (wet - dry).sum() / (1.6 * ct.WATER) * np.prod(MM) / 1000
    assert colon.examine(wet, MM).removed == pytest.approx(inserted.item(), rel=0.15)


def test_the_command_writes_every_segment_both_ways(command):
    dry, wet, _ = bowel(600, 0)
    place = ct.io.Placement(np.diag([0.8, 0.8, 0.8, 1]) + np.eye(4, k=3) * 50)
    ct.io.write_image("two.nii", torch.cat([wet, wet]), ct.Grid((52, 52), 0.8), place)
    unlabelled = ct.to_hounsfield(dry).numpy().T
    nibabel.Nifti1Image(unlabelled, np.diag([-0.8, -0.8, 0.8, 1])).to_filename("one.nii")
    given = "colonography", "output=out", "size=16", "every=2"
    status, text = command(*given, "input=two.nii")
    assert status == 0 and "across the rows" in text and "Segment 2 holds" in text
    ours, theirs = (nibabel.load(name) for name in ("out/cleansed.nii.gz", "two.nii"))
    assert np.allclose(ours.affine, theirs.affine) and ours.get_fdata().max() < 200
    assert len(json.loads(Path("out/colonography.json").read_text())["segments"]) == 2
    flights = [Image.open(path).n_frames for path in Path("out").glob("*.gif")]
    assert len(flights) == 4 and min(flights) > 1 and Path("out/colon.ply").stat().st_size > 1e4

    assert "overwrite=true" in command(*given, "input=one.nii")[1]
    assert "No tagged fluid" in command(*given, "input=one.nii", "overwrite=true")[1]
    assert len([*Path("out").glob("*.gif")]) == 2
    assert "its input" in command(*given, "input=out/cleansed.nii.gz", "overwrite=true")[1]
    assert "State input=" in command(*given)[1] and "no setting" in command(*given, "beta=1")[1]
