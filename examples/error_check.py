"""Set the errors by autodiff beside the paper's closed forms and the bootstrap."""

from pathlib import Path

import jaxdm

analysis = jaxdm.read_analysis(Path(__file__).parent / "si-ge" / "analysis.toml")

# With both data sets, check_errors(si, ge) adds the masses.
check = jaxdm.check_errors(analysis.datasets["ge76"], mass=50.0, mass_error=2.5)
print(check)

row = check["fp2 (Ge76)"]
print(f"The bootstrap scatter of |f_p|² is {row.bootstrap / row.autodiff:.2f} times its error.")
