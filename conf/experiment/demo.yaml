# @package _global_
# The shipped model's envelope, with few labels and epochs.
folder: runs/demo
data:
  p_max_dbm: [-16, -4]
  count: 2000
trainer:
  max_epochs: 40
