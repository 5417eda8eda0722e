id: dmactl_pilot_receiver
label: dmactl Pilot Receiver
category: '[dmactl]'
flags: [python]

parameters:
- {id: receivers, label: Receivers, dtype: int, default: '2'}
- {id: names, label: Names, dtype: raw, default: '[]'}
- {id: sample_rate_hz, label: Sample rate (Hz), dtype: real, default: samp_rate}
- {id: endpoint, label: Daemon, dtype: string, default: 'tcp://127.0.0.1:5570'}
- {id: scale, label: Scale, dtype: raw, default: '1.0'}
- {id: pilots, label: Pilots, dtype: int, default: '400', hide: part}
- {id: timeout_s, label: Timeout (s), dtype: real, default: '2.0', hide: part}
- {id: key, label: Key file, dtype: file_open, default: '', hide: part}
- {id: lease, label: Lease, dtype: string, default: '', hide: part}

inputs:
- {label: receiver, domain: stream, dtype: complex, multiplicity: '${receivers}'}

asserts:
- ${min(receivers, sample_rate_hz, pilots, timeout_s) > 0}
- ${len(names) in (0, receivers)}

templates:
  imports: 'import dmactl_pilot_receiver  # grc-generated hier_block'
  make: >-
    dmactl_pilot_receiver.PilotReceiver(${receivers}, ${sample_rate_hz}, ${endpoint},
    names=${names}, scale=${scale}, pilots=${pilots}, timeout_s=${timeout_s}, key=${key},
    lease=${lease})
  callbacks:
  - set_lease(${lease})

documentation: |-
  Finds the Pilot Sender's frames, measures each stream at each receiver, and answers any job of a
  dmactl daemon that was started with --source receiver.

  Scale is the sample amplitude of 1 mW at a receiver: one value, or a list. With Names, such as
  ['desk', 'door'], jobs find their receivers by name; otherwise they take the inputs in order.

file_format: 1
