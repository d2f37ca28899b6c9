id: variable_otfs_frame_format
label: OTFS Frame Format
category: '[OTFS]'
flags: [show_id, python]

parameters:
- id: modulation
  label: Modulation
  dtype: enum
  default: 16qam
  options: [bpsk, qpsk, 16qam, 64qam, 256qam]
  option_labels: [BPSK, QPSK, 16-QAM, 64-QAM, 256-QAM]
- id: code_rate
  label: Code Rate
  dtype: raw
  default: None
- id: sample_rate
  label: Sample Rate (Hz)
  dtype: real
  default: samp_rate
- id: samples_per_symbol
  label: Samples per Symbol
  dtype: int
  default: '1'
- id: rolloff
  label: Roll-off
  dtype: real
  default: '0.25'
  hide: part
- id: delay_bins
  label: Delay Bins (M)
  dtype: int
  default: '64'
- id: doppler_bins
  label: Doppler Bins (N)
  dtype: int
  default: '16'
- id: max_delay
  label: Max Delay (symbols)
  dtype: int
  default: '8'
- id: pilot_db
  label: Pilot (dB)
  dtype: real
  default: '25.0'
  hide: part
- id: guard
  label: Guard
  dtype: enum
  default: frame-cp
  options: [frame-cp, slot-cp, frame-zp, slot-zp]
  option_labels: [Prefix per frame, Prefix per slot, Zeros per frame, Zeros per slot]
  hide: part
- id: others
  label: Other Fields
  dtype: raw
  default: dict()
  hide: part

value: >-
  ${ otfs_runtime.FrameFormat(modulation=modulation, sample_rate=sample_rate,
  samples_per_symbol=samples_per_symbol, rolloff=rolloff, delay_bins=delay_bins,
  doppler_bins=doppler_bins, max_delay=max_delay, pilot_db=pilot_db, guard=guard,
  code_rate=code_rate, **others) }

templates:
  imports: import otfs_runtime
  var_make: |-
    self.${id} = ${id} = otfs_runtime.FrameFormat(
        modulation='${modulation}',
        sample_rate=${sample_rate},
        samples_per_symbol=${samples_per_symbol},
        rolloff=${rolloff},
        delay_bins=${delay_bins},
        doppler_bins=${doppler_bins},
        max_delay=${max_delay},
        pilot_db=${pilot_db},
        guard='${guard}',
        code_rate=${code_rate},
        **${others})

documentation: |-
  What a transmitter and a receiver must agree on. Give this block's ID to both.

  Sample Rate is that of the transmitter's samples. Above one sample per symbol, the symbols are shaped with a root-raised-cosine pulse. Max Delay is the longest delay spread that the guards are sized for.

  Code Rate is None for no code, or from 1/3 to 5/6 for the LDPC code of 5G. The blocks then carry the messages.

  Other Fields takes the remaining fields of otfs_runtime.FrameFormat, such as dict(cyclic_prefix=16).

file_format: 1
