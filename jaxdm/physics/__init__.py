"""Constants, nuclei, form factors, halos, rates and backgrounds."""
