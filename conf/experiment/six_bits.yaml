# @package _global_
# The bundled array with 6-bit phase shifters, and its own useful range of limits.
output: ${folder}/six_bits.fdbf
data:
  bits: 6
