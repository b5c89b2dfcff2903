"""The many energies of an X-ray tube, and what materials take from each."""

from collections.abc import Mapping, Sequence
from functools import cache, reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchct._checks import count, positive_number, real_tensor
from torchct._parameters import WithSettings, register
from torchct.noise.hardening import BeamHardening

_NAMES = {
    "water": "Water, Liquid",
    "bone": "Bone, Cortical (ICRU)",
    "fat": "Adipose Tissue (ICRU)",
    "acrylic": "Perspex",
    "aluminium": "Al",
    "titanium": "Ti",
    "steel": "Steel, Stainless (Type 316l)",
    "copper": "Cu",
}
_FAINTEST = 1e-6  # of the beam; a weaker energy is left out
_THICKEST, _KNOTS = 40.0, 400


class Spectrum(WithSettings):
    """Maps the line integrals p_m of materials at one energy to what a beam of many energies reads.

        f(p) = -ln(sum_e s_e exp(-sum_m a_me p_m) / sum_e s_e)

    For one material p has any shape. For several it is (materials, ...), and f is (...). Gradients
    pass to p, s and a.

    Args:
        shares: s, each energy's part of the detector's signal through air, (energies,).
        attenuations: a, the attenuation at each energy over that at the image's own. It is
            (energies,) for one material, or (materials, energies).
    """

    shares: Tensor
    attenuations: Tensor

    def __init__(
        self, shares: Tensor | Sequence[float], attenuations: Tensor | Sequence[Any]
    ) -> None:
        super().__init__()
        register(self, "shares", shares, may_be_zero=True)
        register(self, "attenuations", attenuations)
        s, a = (tuple(np.shape(values)) for values in (self.shares, self.attenuations))
        if len(s) != 1 or a[-1:] != s or len(a) > 2 or not self.shares.any():
            raise ValueError(
                "A spectrum needs shares of (energies,), not all 0, and attenuations of (energies,)"
                f" or (materials, energies); not {s} and {a}."
            )

    @classmethod
    def of_tube(
        cls,
        kilovolts: float = 120.0,
        materials: str | Sequence[str] = "water",
        filters: Mapping[str, float] | None = None,
        *,
        kev: float = 70.0,
        energies: int = 24,
        integrating: bool = True,
    ) -> Self:
        """Return a tungsten tube's spectrum, as SpekPy models it. This needs the `spectra` extra.

        Args:
            kilovolts: the tube's voltage, from 10 to 500.
            materials: one name, or several, as for `attenuation`.
            filters: the thickness of each filter by its material, mm. The default is 6 of
                aluminium.
            kev: the energy at which the line integrals are given. At 70, water is about `WATER`.
            energies: the number of bins.
            integrating: whether the detector adds up energy, as a scintillator does, or counts.
        """
        if not 10 <= positive_number("kilovolts", kilovolts) <= 500:
            raise ValueError(f"kilovolts must be from 10 to 500, not {kilovolts}.")
        fine, photons = _spekpy().Spek(kvp=kilovolts, th=12).get_spectrum()
        for name, thickness in ({"aluminium": 6.0} if filters is None else filters).items():
            depth = positive_number(f"The thickness of {name}", thickness) * _table(name, fine)
            photons = photons * np.exp(-depth)
        signal = photons * fine**integrating
        kept = np.flatnonzero(signal > _FAINTEST * signal.sum())
        if not kept.size:
            raise ValueError("No photons pass these filters. Their thicknesses are in mm.")
        bins = np.array_split(kept, min(count("energies", energies), len(kept)))

        def relative(name: str) -> list[float]:
            ratios = _table(name, fine) / attenuation(name, kev)
            return [np.average(ratios[part], weights=signal[part]) for part in bins]

        shares = [signal[part].sum() / signal[kept].sum() for part in bins]
        is_one = isinstance(materials, str)
        return cls(shares, relative(str(materials)) if is_one else list(map(relative, materials)))

    def forward(self, p: Tensor) -> Tensor:
        p = real_tensor("p", p)
        shares, rates = self.shares.to(p), self.attenuations.to(p)
        if rates.ndim == 1:
            p, rates = p[None], rates[None]
        if p.shape[:1] != rates.shape[:1]:
            raise ValueError(
                f"The spectrum is for {len(rates)} materials, so p must be ({len(rates)}, ...), not"
                f" {tuple(p.shape)}."
            )
        # One energy at a time, lest a sinogram be held for each. The least depth is taken out, so
        # that thick metal does not underflow.
        with torch.no_grad():
            depths = (torch.tensordot(rate, p, 1) for rate in rates.T[shares > 0])
            least = reduce(torch.minimum, depths)
        passed = sum(
            share * (least - torch.tensordot(rate, p, 1)).clamp(max=1).exp()
            for share, rate in zip(shares / shares.sum(), rates.T, strict=True)
        )
        return least - torch.as_tensor(passed).log()

    def curve(self) -> BeamHardening:
        """Return one material's f as a table, whose `inverse` is the correction for it."""
        ideal = _THICKEST * torch.linspace(0, 1, _KNOTS, dtype=torch.float64) ** 2
        if self.attenuations.ndim > 1:
            raise ValueError("Only the spectrum of one material has a curve. Name just one.")
        return BeamHardening(ideal, self(ideal))


def attenuation(material: str, kev: float = 70.0) -> float:
    """Return a material's attenuation at an energy, in 1/mm. This needs the `spectra` extra.

    Args:
        material: water, bone, fat, acrylic, aluminium, titanium, steel or copper; an element's
            symbol; or any other name of SpekPy's, such as "Glass (Plate)".
        kev: the photons' energy, from 1 to 1000 keV.
    """
    if not 1 <= positive_number("kev", kev) <= 1000:
        raise ValueError(f"kev must be from 1 to 1000, not {kev}.")
    return float(_table(material, np.array([float(kev)]))[0])


def _table(material: str, kev: np.ndarray) -> np.ndarray:
    tables = _tables()
    try:
        return tables.get_mu_composition(_NAMES.get(material, material), kev) / 10
    except Exception:  # SpekPy raises nothing narrower.
        raise ValueError(
            f"There is no material {material!r}. Name one of {', '.join(_NAMES)}; an element's"
            " symbol; or one that spekpy.Spek.show_matls() lists."
        ) from None


@cache
def _tables() -> Any:
    return _spekpy().SpekTools.load_mu_data("nist")[0]


def _spekpy() -> Any:
    try:
        import spekpy.SpekTools
    except ImportError:
        raise ImportError(
            "Tubes and materials come from SpekPy: pip install 'torchct[spectra]'."
        ) from None
    return spekpy
