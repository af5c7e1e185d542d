"""What an unnoticed background adds to |f_p|², with no Monte Carlo."""

from jaxdm.core.errors import InputError
from jaxdm.core.validation import Scalar, is_traced
from jaxdm.estimators.coupling import estimate_coupling
from jaxdm.estimators.spectra import expected_dataset
from jaxdm.experiment.detector import Detector
from jaxdm.physics.backgrounds import Background
from jaxdm.physics.halos import Halo, checked_halo
from jaxdm.physics.wimp import Wimp


def background_share(
    detector: Detector, wimp: Wimp, background: Background, halo: Halo | None = None
) -> Scalar:
    """The expected rise of |f_p|², as a fraction of its true value, at a known mass.

    This is Appendix B of arXiv:1103.4049: the background's terms in 2 √Q_min r / F² + I_0. For a
    background fraction r_bg it is proportional to r_bg / (1 − r_bg) · R_sg · (m + m_N).
    """
    halo = checked_halo(halo)
    clean, mixed = (
        estimate_coupling(
            expected_dataset(detector, wimp, halo, undeclared=undeclared),
            wimp.mass,
            density=halo.density,
        )
        for undeclared in (None, background)
    )
    for estimate in (clean, mixed):
        if not is_traced(estimate) and not estimate.ok:
            raise InputError(
                f"A WIMP of {wimp.mass:g} GeV gives {detector.target} no spectrum that can be "
                f"analysed ({estimate.status_name}). Lower the threshold, or raise the mass."
            )
    return (mixed.value - clean.value) / wimp.fp2
