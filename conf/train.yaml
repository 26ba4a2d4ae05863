defaults:
  - label
  - model: default
  - trainer: default
  - logger: default
  - _self_
  - optional experiment: null

# Seeds the network's first weights and the order of its batches.
seed: 0
# The model file. The default is model.fdbf in the folder, or in each job's own folder during a sweep.
output: null
# A model to adapt to the new measurement in array.file. It keeps that model's envelope and sizes.
init: null
# Go on from the last checkpoint of a run with the same labels and settings, max_epochs included.
resume: true
