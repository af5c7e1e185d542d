"""Does 20% background matter less to the score method or to a fit, if nobody declares it?"""

import jaxdm

study = jaxdm.Study(
    masses=50,
    background_fractions=[0, 0.2],
    mass_sources="same",
    toys=256,
    seed=1,
)
result = jaxdm.compare(study, ["score", jaxdm.Likelihood("fixed-halo")])

columns = ["mass_deviation", "mass_coverage", "fp_deviation", "fp_coverage"]
print(result[columns].squeeze(drop=True).to_dataframe().round(2).to_string())
