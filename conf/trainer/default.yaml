# Passed to lightning.Trainer. Add any other of its arguments with +trainer.NAME=VALUE.
max_epochs: 60
check_val_every_n_epoch: 10
accelerator: cpu
devices: 1
strategy: auto
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
