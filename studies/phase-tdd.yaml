name: phase-tdd
description: TDD at Q = 4 against the resolution of the phase shifters, with both controls and the tanh rival.
system: {duplex: tdd, pilots: 4}
grid:
  network: [{name: paper}, {name: tanh-quantizer}]
stages:
  - name: fine-tuned
    grid: &resolutions {system.phase_bits: [1, 2, 3, 4, 5]}
    set: {training.learning_rate: 1e-4, training.epochs: 20}
  - name: rounded # control: quantize without fine-tuning
    grid: *resolutions
    set: {training.epochs: 0}
  - name: from-scratch # control: train quantized from the start
    from: scratch
    grid: *resolutions
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    data: {train: 12800, validation: 1024, test: 2048, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    grid.network: [{name: structured}, {name: tanh-quantizer, width: 0.25}]
    stages.fine-tuned.grid: &few {system.phase_bits: [1, 2, 3, 4]}
    stages.fine-tuned.set: {training.learning_rate: 3e-3, training.epochs: 2}
    stages.rounded.grid: *few
    stages.from-scratch.grid: *few
