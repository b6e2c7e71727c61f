name: transfer
description: >-
  A network trained on the paper's channel and tested on an aerial one and on CDL-C, against training there, training on
  a mixture of all three, and a short fine-tuning.
system: {feedback_bits: 32}
data: {fresh: true}
network: {name: equivariant}
training: {recipe: fast}
repeats: 3
evaluate:
  channel:
    - &sparse {model: sparse}
    - &aerial {model: aerial}
    - &cdl {model: cdl, profile: C}
stages:
  - name: direct
    from: scratch
    grid:
      channel: [*aerial, *cdl]
  - name: mixed
    from: scratch
    set:
      channel: {model: mixture, of: [*sparse, *aerial, *cdl]}
  - name: tuned
    grid:
      channel: [*aerial, *cdl]
    set: {training.epochs: 1}
baselines:
  - {csi: perfect, precoder: pca}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - {csi: sw-omp, pilots: designed, feedback: relative, max_paths: 1, precoder: ascent, label: one-path classical}
  - {csi: delay-angle, pilots: designed, feedback: nr-type1, label: NR Type I}
profiles:
  small: # for 2 cores
    seed: 1
    data: {train: 25600, validation: 1024, test: 2048, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 4}
    repeats: 1
