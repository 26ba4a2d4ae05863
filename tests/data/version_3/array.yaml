file: ../inputs/matlab.csv
positions: [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]
states: chip.csv
