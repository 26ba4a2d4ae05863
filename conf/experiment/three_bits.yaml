# @package _global_
# The bundled array with 3-bit phase shifters, and its own useful range of limits.
output: ${folder}/three_bits.fdbf
data:
  bits: 3
