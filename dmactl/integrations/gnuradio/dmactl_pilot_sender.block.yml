id: dmactl_pilot_sender
label: dmactl Pilot Sender
category: '[dmactl]'
flags: [python]

parameters:
- {id: feeds, label: RF chains, dtype: int, default: '16'}
- {id: sample_rate_hz, label: Sample rate (Hz), dtype: real, default: samp_rate}
- {id: endpoint, label: Daemon, dtype: string, default: 'tcp://127.0.0.1:5570'}
- {id: scale, label: Scale, dtype: real, default: '1.0'}
- {id: pilots, label: Pilots, dtype: int, default: '400', hide: part}
- {id: timeout_s, label: Timeout (s), dtype: real, default: '2.0', hide: part}
- {id: key, label: Key file, dtype: file_open, default: '', hide: part}

inputs:
- {label: data, domain: stream, dtype: complex, multiplicity: '${feeds}'}

outputs:
- {label: feed, domain: stream, dtype: complex, multiplicity: '${feeds}'}

asserts:
- ${min(feeds, sample_rate_hz, scale, pilots, timeout_s) > 0}

templates:
  imports: 'import dmactl_pilot_sender  # grc-generated hier_block'
  make: >-
    dmactl_pilot_sender.PilotSender(${feeds}, ${sample_rate_hz}, ${endpoint}, scale=${scale},
    pilots=${pilots}, timeout_s=${timeout_s}, key=${key})

documentation: |-
  Goes last before the radio. While a dmactl daemon wants a reading, it sends precoded pilots in
  place of the data, in sqrt(mW) times Scale. Otherwise data passes unchanged, or is silenced if the
  daemon has no precoders. Sample rate and Pilots must be those of the Pilot Receiver.

file_format: 1
