"""The bias that a Gaussian resolution causes in the estimators, for docs/estimators.md."""

import itertools
import warnings

import jaxdm


def estimates(mass: float, threshold: float, width: float | None) -> list[float]:
    wimp = jaxdm.Wimp(mass, 1e-44)
    pair = [
        jaxdm.expected_dataset(jaxdm.Detector(t, 1e5, (threshold, 100), resolution=width), wimp)
        for t in ("Si28", "Ge76")
    ]
    found = [jaxdm.estimate_mass(*pair, method=method) for method in ("chi2", "score")]
    return [float(own.value) for own in (*found, jaxdm.estimate_coupling(pair[1], mass))]


def main() -> None:
    warnings.simplefilter("ignore", jaxdm.JaxdmWarning)
    print(r"| mass | threshold | σ | χ² mass | score mass | \|f_p\|² of Ge76, known mass |")
    print("|---" * 6 + "|")
    for mass, threshold, width in itertools.product((20, 100), (0, 5), (0.1, 1)):
        smeared, perfect = estimates(mass, threshold, width), estimates(mass, threshold, None)
        biases = " | ".join(f"{a / b - 1:+.1%}" for a, b in zip(smeared, perfect, strict=True))
        print(f"| {mass} GeV | {threshold} keV | {width} keV | {biases} |")
        if abs(perfect[1] / mass - 1) > 0.001:
            raise SystemExit("With perfect resolution, the score does not return the true mass.")


if __name__ == "__main__":
    main()
