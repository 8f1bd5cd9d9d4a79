seed: 1
nvm: {directory: store, checkpoint: 20s}
views:
  flows: {memory: 8KiB, window: 1m, top: 3, persist: true}
  usage: {key: src_addr, algorithm: sample_and_hold, memory: 16KiB, window: 1d, top: 3, persist: true}
