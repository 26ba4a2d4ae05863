# @package _global_
# A synthetic array with 64 transmit elements. Run it from the checkout.
output: ${folder}/sixty_four.fdbf
array:
  file: benchmarks/arrays/panels_8x8.yaml
