"""Settings of the classical methods. Pass one as ``method=``, or use its name for the defaults."""

from bayesdoa.baselines._algebraic import ESPRIT, RootMUSIC
from bayesdoa.baselines._coarray import CoarrayMUSIC
from bayesdoa.baselines._likelihood import SML
from bayesdoa.baselines._root_sbl import RootSBL
from bayesdoa.baselines._sparse import CSSBL, OGSBI
from bayesdoa.baselines._spectral import MUSIC, RARE, Bartlett, Capon, SmoothedMUSIC
from bayesdoa.baselines._wideband import SRPPHAT, IncoherentMUSIC

__all__ = [
    "CSSBL",
    "ESPRIT",
    "MUSIC",
    "OGSBI",
    "RARE",
    "SML",
    "SRPPHAT",
    "Bartlett",
    "Capon",
    "CoarrayMUSIC",
    "IncoherentMUSIC",
    "RootMUSIC",
    "RootSBL",
    "SmoothedMUSIC",
]
