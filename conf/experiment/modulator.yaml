# @package _global_
# The shipped model for the synthetic modulator.
output: ${folder}/modulator.fdbf
array:
  states: modulator
data:
  count: 8000
  p_max_dbm: [-28, -4]
