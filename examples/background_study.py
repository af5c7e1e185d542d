"""How much unnoticed background can 50 germanium events bear, if the WIMP mass is known?"""

import jaxdm
from jaxdm.plots.figures import save_figure
from jaxdm.plots.study import plot_study

study = jaxdm.Study(
    masses=[10, 20, 50, 100, 200, 500, 1000],
    background_fractions=[0, 0.1, 0.2, 0.4],
    targets="Ge76",
    mass_sources="known",
    toys=1000,
)
result = jaxdm.run_study(study, progress=True).squeeze()

print("Deviation of |f_p|:", result.fp_deviation.to_pandas().round(3), sep="\n")
# NaN marks heavy WIMPs, for which the cut-off at 100 keV alone puts the truth outside the band.
print("Acceptable fraction:", jaxdm.acceptable_background(result).to_pandas(), sep="\n")
save_figure(plot_study(result), "output/background_study.png")
