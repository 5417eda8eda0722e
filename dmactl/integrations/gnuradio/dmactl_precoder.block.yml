id: dmactl_precoder
label: dmactl Precoder
category: '[dmactl]'
flags: [python]

parameters:
- {id: streams, label: Streams, dtype: int, default: '2'}
- {id: strips, label: RF chains, dtype: int, default: '16'}
- {id: endpoint, label: Daemon, dtype: string, default: 'tcp://127.0.0.1:5570'}
- {id: scale, label: Scale, dtype: real, default: '1.0'}
- {id: fft_size, label: FFT size, dtype: int, default: '1'}
- id: sample_rate_hz
  label: Sample rate (Hz)
  dtype: real
  default: '0'
  hide: ${ 'all' if fft_size == 1 else 'none' }
- id: shifted
  label: Carrier's bin
  dtype: enum
  options: ['True', 'False']
  option_labels: [In the middle, First]
  hide: ${ 'all' if fft_size == 1 else 'none' }
- id: hold
  label: Without the daemon
  dtype: enum
  options: ['False', 'True']
  option_labels: [Silence, Hold the last precoders]
- {id: timeout_s, label: Timeout (s), dtype: real, default: '2.0', hide: part}
- {id: key, label: Key file, dtype: file_open, default: '', hide: part}

inputs:
- {label: stream, domain: stream, dtype: complex, vlen: '${fft_size}', multiplicity: '${streams}'}

outputs:
- {label: feed, domain: stream, dtype: complex, vlen: '${fft_size}', multiplicity: '${strips}'}

asserts:
- ${streams > 0}
- ${strips > 0}
- ${timeout_s > 0}
- ${fft_size == 1 or fft_size > 1 and sample_rate_hz > 0}

templates:
  # Companion puts its folder of user blocks on the path when an import ends with this comment.
  imports: 'import dmactl_precoder  # grc-generated hier_block'
  make: >-
    dmactl_precoder.Precoder(${streams}, ${strips}, ${endpoint}, scale=${scale},
    timeout_s=${timeout_s}, hold=${hold}, key=${key}, fft_size=${fft_size},
    sample_rate_hz=${sample_rate_hz}, shifted=${shifted})

documentation: |-
  Applies the current precoders of a dmactl daemon: one input for each user's stream, and one output
  for each RF chain. With inputs of unit power, the outputs are in sqrt(mW) times Scale.

  With an FFT size above 1 it takes vectors of subcarriers, and each gets its own precoders.

  The first sample under each generation has the tag dmactl_generation. It is -1, with outputs of
  zero, while no usable precoders are known. Tags on stream 0 pass to every output.

file_format: 1
