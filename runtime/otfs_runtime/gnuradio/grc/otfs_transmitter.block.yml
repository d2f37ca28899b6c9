id: otfs_transmitter
label: OTFS Transmitter
category: '[OTFS]'
flags: [python]

parameters:
- id: frame_format
  label: Frame Format
  dtype: raw
  default: frame_format
- id: item_type
  label: Input
  dtype: enum
  default: bytes
  options: [bytes, bits]
  option_labels: [Bytes, Bits]
- id: amplitude
  label: Amplitude
  dtype: raw
  default: None

inputs:
- domain: stream
  dtype: byte

outputs:
- domain: stream
  dtype: complex

asserts:
- ${ amplitude is None or amplitude > 0 }

templates:
  imports: import otfs_runtime.gnuradio
  make: otfs_runtime.gnuradio.TransmitterBlock(${frame_format}, '${item_type}', ${amplitude})

documentation: |-
  Turns bytes or bits into back-to-back OTFS frames. When the input ends, the last frame is filled with zeros. A short silence comes before the first frame and after the last.

  Frame Format is the ID of an OTFS Frame Format block. Bytes are sent with the most significant bit first. Bits come one in each byte. Amplitude is the RMS of the data's samples. None puts the format's peak at 1, where radios clip.

file_format: 1
