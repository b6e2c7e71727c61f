name: fdd-snr
description: How does an FDD network that is trained at 10 dB do at other SNRs?
extends: base/fdd-precoders
evaluate:
  system.snr_db: [-10, -5, 0, 5, 10, 15, 20]
profiles:
  small:
    evaluate.system.snr_db: [-10, 0, 10, 20]
