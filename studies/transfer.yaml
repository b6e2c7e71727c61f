name: transfer
description: Does a network for the paper's channel serve aerial and CDL-C channels, or must it be trained or tuned there?
extends: base/small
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
  - {name: best}
  - {csi: delay-angle, pilots: designed, feedback: nr-type1, label: NR Type I}
profiles:
  small:
    variants: {}
    training.epochs: 4
