# offline, online or disabled. A CSV log is always written too.
wandb: offline
project: fdbf
