# @package _global_
# The shipped model for the modulator, trained on continuous weights in place of the straight-through quantiser.
output: ${folder}/modulator_no_quantiser.fdbf
array:
  states: modulator
data:
  count: 8000
  p_max_dbm: [-28, -4]
model:
  straight_through: false
