id: dmactl_simulated_channel
label: dmactl Simulated Channel
category: '[dmactl]'
flags: [python]

parameters:
- {id: feeds, label: RF chains, dtype: int, default: '16'}
- {id: names, label: Names, dtype: raw, default: "['desk', 'door']"}
- {id: sample_rate_hz, label: Sample rate (Hz), dtype: real, default: samp_rate}
- {id: endpoint, label: Daemon, dtype: string, default: 'tcp://127.0.0.1:5570'}
- {id: bandwidth_hz, label: Noise bandwidth (Hz), dtype: real, default: '0'}
- {id: timeout_s, label: Timeout (s), dtype: real, default: '10.0', hide: part}
- {id: key, label: Key file, dtype: file_open, default: '', hide: part}

inputs:
- {label: feed, domain: stream, dtype: complex, multiplicity: '${feeds}'}

outputs:
- {label: receiver, domain: stream, dtype: complex, multiplicity: '${len(names)}'}

asserts:
- ${min(feeds, len(names), sample_rate_hz, timeout_s) > 0}

templates:
  imports: 'import dmactl_simulated_channel  # grc-generated hier_block'
  make: >-
    dmactl_simulated_channel.SimulatedChannel(${feeds}, ${names}, ${sample_rate_hz}, ${endpoint},
    bandwidth_hz=${bandwidth_hz}, timeout_s=${timeout_s}, key=${key})

documentation: |-
  Stands where the radios' sink and source go. It filters the feeds' samples by the true antenna and
  room of a dmactl daemon's simulator. Samples are in sqrt(mW).

  Names are those of [[backend.receivers]]. Each has its noise_dbm within Noise bandwidth, where 0
  means the sample rate.

file_format: 1
