# @package _global_
# A synthetic array with 128 transmit elements, and the synthetic modulator. Run it from the checkout.
output: ${folder}/one_twenty_eight.fdbf
array:
  file: benchmarks/arrays/panels_8x16.yaml
  states: modulator
