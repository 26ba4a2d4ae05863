defaults:
  - array: example
  - teacher: solver
  - data: default
  - _self_

# Everything that a run writes goes under this folder.
folder: runs
# The labels' folder. By default it is named after the array and the settings, so different runs never meet.
# A folder that was made with another array or setting is refused.
labels: null
# Local worker processes. The default is one for each core.
workers: null
# The address of a Dask scheduler, such as tcp://127.0.0.1:8786, to label on a cluster instead.
scheduler: null

hydra:
  run:
    dir: ${folder}/hydra/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: ${folder}/sweeps/${now:%Y-%m-%d_%H-%M-%S}
  job:
    chdir: false
  job_logging:
    root:
      level: WARNING
