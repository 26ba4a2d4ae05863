# fdbf.synthetic.side_by_side(8, 8, scattering_db=-20): 64 elements transmit and 64 receive.
file: panels_8x8.npy
grid: 16x8
pitch_wavelengths: 0.5
