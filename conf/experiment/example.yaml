# @package _global_
# The shipped model.
data:
  count: 8000
  p_max_dbm: [-16, -4]
