# The default is that of the array's states, or else 4.
bits: null
# Like the bits, the power is fixed for a model.
p_tx_dbm: 30.0
# Directions are uniform in solid angle over this cone.
theta_max_deg: 40.0
# The lowest and the highest limit, such as [-16, -4]. The default is the array's useful range.
p_max_dbm: null
# One offset for each receive antenna, added to the limit, where the antennas do not share one.
# Requests to the model still state each limit in full.
limit_offsets_db: 0.0
# Labels. By default fdbf-train doubles them until validation is good, and fdbf-label makes 8000.
count: null
shard_size: 100
seed: 0
