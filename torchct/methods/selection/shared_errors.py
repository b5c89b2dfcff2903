"""Moving beta from the least held-out error, where all views share a part of the model's error.

No view that is held out can show such an error, so an image that has fitted it predicts best.
"""

import numpy as np

from torchct.geometry.values import detached
from torchct.geometry.volumetric import AnyScan, central_fan
from torchct.methods.open_regions import is_short_arc, is_steep
from torchct.methods.selection.search import BetaChoice

# Where noise is no part of the error, the truest image predicts about this much worse than one
# that overshoots at edges, and has at most this many times its beta.
_TOLERANCE, _MOST_STRENGTHENING = 0.12, 4.0
# On a short arc, the error smears the image along the rays, and more so under a stronger penalty.
_ON_A_SHORT_ARC = 0.15
# Away from the source's plane, where no trial looks, the error becomes bands. It takes at least
# this share of the usual beta to hold them down.
_IN_A_WIDE_CONE = 0.6


def beta_despite_shared_errors(
    found: BetaChoice, usual: float, share: float, scan: AnyScan
) -> float:
    """Return the beta to take, if noise leaves this `share` of the least risk unexplained."""
    if is_short_arc(central_fan(detached(scan))):
        return found.beta * _ON_A_SHORT_ARC**share
    most = min(usual, _MOST_STRENGTHENING * found.beta, max(found.risks))
    beta = _strongest_within(found, _TOLERANCE * share**2, most)
    return max(beta, _IN_A_WIDE_CONE * share**2 * usual) if is_steep(scan) else beta


def _strongest_within(choice: BetaChoice, tolerance: float, most: float) -> float:
    """Raise beta towards `most`, until its risk has grown by the share `tolerance`."""
    if choice.beta >= most or len(choice.risks) < 2:
        return choice.beta
    betas = np.geomspace(choice.beta, most, 100)
    # A curve whose least lay at a trial would make the result depend on where the search began.
    near = sorted(choice.risks, key=lambda beta: abs(np.log(beta / choice.beta)))[:3]
    parabola = np.polyfit(np.log(near), [choice.risks[beta] for beta in near], len(near) - 1)
    risks = np.polyval(parabola, np.log(betas))
    return float(betas[np.cumprod(risks <= (1 + tolerance) * risks[0]).sum() - 1])
