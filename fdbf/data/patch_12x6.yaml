# A 12 x 6 array of probe-fed patches, simulated by benchmarks/simulate_patch_array.py. The half at +x transmits.
file: patch_12x6.s72p
frequency_ghz: 28
grid: 12x6
pitch_mm: 5.35344
