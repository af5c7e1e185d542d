"""Fit the three CDMS II silicon events. The collaboration found 8.6 GeV and 1.9e-41 cm²."""

from pathlib import Path

import jaxdm

analysis = jaxdm.read_analysis(Path(__file__).with_name("cdms-si.toml"))
result = jaxdm.fit(analysis.datasets, halo=analysis.halo, sample=False)  # True adds the posterior
print(result)
