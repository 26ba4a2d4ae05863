# @package _global_
# The shipped model.
data:
  p_max_dbm: [-16, -4]
