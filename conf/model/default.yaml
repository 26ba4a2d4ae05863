width: 128
depth: 2
heads: 4
# The width of the layer that only the network's own codes use.
direct_width: 96
# The network proposes codes at each of these prices on overload: first bold ones, and then more cautious.
candidate_prices: [0.08, 0.2, 0.55]
# How many of the coupling's strongest singular vectors the first layer sees the steering vector along.
modes: 20
# Requests made up around each label, and labelled by continuing from it.
# The default is 4, or up to 16 for few labels.
neighbours: null
learning_rate: 0.012
weight_decay: 0.01
batch_size: 256
# The weights of the teacher's labels, and of the gain and limits themselves, in the loss.
label_weight: 1.0
physics_weight: 0.4
# Train the network's own codes through the quantiser, and not on continuous phases.
straight_through: true
# This share of the labels is held back for validation, up to the count below.
validation_share: 0.1
validation_count: 1000
