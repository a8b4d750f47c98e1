"""The share of a whole that a part makes up, with Fieller's (1954) limits."""

import numpy as np

from jaxapc.base.arrays import Floats, ratio


def fieller(
    part: Floats, whole: Floats, part_variance: Floats, covariance: Floats, whole_variance: Floats, z: float
) -> dict[str, Floats]:
    """The limits are the shares s at which part - s * whole is `z` standard errors from zero.

    Where the whole could itself be zero no share can be ruled out, and there are none.
    """
    share = ratio(part, whole)
    # Measured from the estimate, so that a share which cannot vary has an interval of no width.
    variance = np.maximum(part_variance - 2 * share * covariance + share**2 * whole_variance, 0)
    lean = z**2 * (share * whole_variance - covariance)
    room = whole**2 - z**2 * whole_variance
    room = np.where(room > 0, room, np.nan)
    reach = np.sqrt(lean**2 + room * z**2 * variance)
    return {
        "share": share,
        "share_std_error": ratio(np.sqrt(variance), abs(whole)),
        "share_low": share + (lean - reach) / room,
        "share_high": share + (lean + reach) / room,
    }
