"""Laws of the latent scale r."""

from hpfr_pm.families.base import Family
from hpfr_pm.families.contaminated import Contaminated
from hpfr_pm.families.exponential_power import ExponentialPower
from hpfr_pm.families.mixture import ScaleMixture
from hpfr_pm.families.normal import Normal
from hpfr_pm.families.slash import Slash
from hpfr_pm.families.student import StudentT

FAMILIES: dict[str, type[Family]] = {
    "normal": Normal,
    "t": StudentT,
    "slash": Slash,
    "contaminated": Contaminated,
    "exponential_power": ExponentialPower,
}

__all__ = [
    "FAMILIES",
    "Contaminated",
    "ExponentialPower",
    "Family",
    "Normal",
    "ScaleMixture",
    "Slash",
    "StudentT",
]
