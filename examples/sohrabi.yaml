name: sohrabi
description: >-
  The experiment of Sohrabi, Attiah and Yu: a narrowband line of 64 antennas with a fully digital precoder. Their network
  is trained at L_p = 2 and on a mix, and tested at every L_p.
system: {array: [64, 1], subcarriers: 1, users: 2, pilots: 8, feedback_bits: 30, snr_db: 10}
channel: {model: sparse, azimuth_deg: [-30, 30], elevation_deg: [0, 0]}
data: {validation: 10000, test: 10000, fresh: true}
network: {name: "sohrabi.py:Sohrabi"}
training: {batch_size: 1024, learning_rate: 1e-4, schedule: constant} # theirs; they do not record for how long
grid:
  channel.paths: [2, {min: 2, max: 8}]
evaluate:
  channel.paths: [2, 3, 4, 5, 6, 7, 8]
baselines:
  - {csi: perfect, precoder: digital, digital: zf}
  - {csi: delay-angle, pilots: designed, feedback: relative, precoder: digital, label: digital classical}
profiles:
  small: # for 2 cores
    network.width: 0.25
    data: {train: 256000, validation: 2048, test: 10000, calibration: 2048, fresh: true}
    training: {recipe: fast, epochs: 4, batch_size: 512, learning_rate: 3e-3, schedule: linear}
    evaluate.channel.paths: [2, 8]
  bits: # their curve against B
    grid: {system.feedback_bits: [1, 3, 6, 10, 15, 20, 30, 40, 50, 60], channel.paths: null}
    evaluate: {}
  subarrays: # hybrid, on two sub-arrays, where Kylin9511/EFBAttnNet publishes 11.32
    system.connection: subarray
    network: {name: equivariant, width: 2, cell_bits: 7}
    data: {train: 204800, validation: 4096, test: 20480, fresh: true}
    training: {recipe: fast, epochs: 6, batch_size: 256, interference_ramp: 0}
    grid: {}
    evaluate: {}
    baselines: [{csi: perfect, precoder: pca, digital: zf}, {name: best}]
    repeats: 3
