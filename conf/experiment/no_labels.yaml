# @package _global_
# The shipped model, trained on the gain and the limits alone.
output: ${folder}/no_labels.fdbf
data:
  count: 8000
  p_max_dbm: [-16, -4]
model:
  label_weight: 0.0
