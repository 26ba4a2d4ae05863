# @package _global_
# The shipped model, trained on continuous phases in place of the straight-through quantiser.
output: ${folder}/no_quantiser.fdbf
data:
  count: 8000
  p_max_dbm: [-16, -4]
model:
  straight_through: false
