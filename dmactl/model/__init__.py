"""The antenna, its users and a solution. Every sign and unit convention is set here.

- The aperture is centred in the x-y plane and radiates toward +z. Strips run along x, are fed
  from the -x end and are stacked along y. Arrays are `[strip][element]`, or `[element]` counted
  strip after strip.
- `theta_deg` is measured from boresight and may be negative; `phi_deg` runs from +x toward +y.
- The time factor is exp(+jωt). Of stream m, user k receives
  Σ channel[k][i][l] · guide[l] · weight[i][l] · precoder[i][m], with no conjugate anywhere.
  Where n strips share a feed, each gets that feed's precoder over √n. `antenna` does this sum.
- Precoders are `[feed][user]`, in √mW.
"""

from dmactl.model.amplifiers import Amplifiers
from dmactl.model.aperture import Aperture
from dmactl.model.users import User

__all__ = ["Amplifiers", "Aperture", "User"]
