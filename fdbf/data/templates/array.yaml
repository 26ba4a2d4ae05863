# Describes an array. Paths are relative to this file. `fdbf template KIND` writes each of the others.
file: coupling.csv
frequency_ghz: 28
positions: positions.csv
calibration: calibration.csv
states: states.csv
