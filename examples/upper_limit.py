"""90% upper limits from the three CDMS II silicon events, by both methods."""

from pathlib import Path

import jaxdm

analysis = jaxdm.read_analysis(Path(__file__).with_name("cdms-si.toml"))

for method in ("max-gap", "poisson"):
    limits = jaxdm.upper_limits(analysis.datasets, [7, 10, 100], method=method, halo=analysis.halo)
    print(limits.description)
    for mass, cross_section in zip(limits.masses, limits.cross_section, strict=True):
        print(f"  {mass:5g} GeV  {cross_section:.2e} cm²")
