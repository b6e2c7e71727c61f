# Coarse phase shifters: fine-tuning for them, and its two controls.
extends: base/small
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
profiles:
  small:
    stages:
      - name: fine-tuned
        grid: {system.phase_bits: [1, 2, 3, null]} # null is a control for the extra training
        set: {training.epochs: 2}
      - {name: rounded, grid: {system.phase_bits: [1, 2, 3]}, set: {training.epochs: 0}}
