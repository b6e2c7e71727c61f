name: robustness
description: Does tuning on an impaired link match a chain that calibrates its array?
extends: base/small
system: {feedback_bits: 32}
data: {fresh: true}
network: {name: equivariant}
training: {recipe: fast}
repeats: 3
stages:
  - name: tuned
    grid:
      impairments:
        - &ideal {} # the control for the extra training
        - &array {array_phase_deg: 20, array_gain_db: 1}
        - &bit-errors {feedback_error: 0.02}
        - &jitter {jitter_deg: 2}
        - &aging {aging: 0.1}
        - {array_phase_deg: 20, array_gain_db: 1, array_seed: {min: 2, max: 999}} # many arrays, but neither tested one
    set: {training.epochs: 2}
evaluate:
  impairments:
    - *ideal
    - *array
    - {array_phase_deg: 20, array_gain_db: 1, array_seed: 1} # another array
    - *bit-errors
    - *jitter
    - *aging
baselines:
  - {csi: perfect, precoder: pca}
  - &strong {csi: delay-angle, pilots: designed, feedback: relative, precoder: ascent, label: strong classical}
  - &best {name: best} # it calibrates its array
  - {csi: delay-angle, pilots: designed, feedback: nr-type1, label: NR Type I}
profiles:
  small:
    variants: {}
    data.test: 1024
    training.epochs: 4
    stages.tuned.grid.impairments: [*ideal, *array, *bit-errors]
    baselines: [*strong, *best]
