name: phase-fdd
description: FDD at B = 40 against the resolution of the phase shifters, with both controls.
system: {feedback_bits: 40}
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
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
profiles:
  small: # for 2 cores
    network: {name: structured}
    data: {train: 12800, validation: 1024, test: 4096, fresh: true}
    training: {epochs: 3, batch_size: 256, learning_rate: 1e-2, schedule: linear}
    repeats: 3
    stages.fine-tuned.grid: &few {system.phase_bits: [1, 2, 3, 4]}
    stages.fine-tuned.set: {training.learning_rate: 3e-3, training.epochs: 2}
    stages.rounded.grid: *few
    stages.from-scratch.grid: *few
