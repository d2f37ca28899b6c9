id: otfs_receiver
label: OTFS Receiver
category: '[OTFS]'
flags: [python]

parameters:
- id: frame_format
  label: Frame Format
  dtype: raw
  default: frame_format
- id: item_type
  label: Output
  dtype: enum
  default: bytes
  options: [bytes, bits, soft]
  option_labels: [Bytes, Bits, Soft bits]
  option_attributes:
    port: [byte, byte, float]
- id: recording_rate
  label: Input Rate (Hz)
  dtype: raw
  default: None
  hide: part
- id: carrier_offset
  label: Carrier Offset (Hz)
  dtype: real
  default: '0.0'
  hide: part
- id: swap_iq
  label: Swap I and Q
  dtype: bool
  default: 'False'
  hide: part
- id: threads
  label: Threads
  dtype: int
  default: '1'
- id: delay_budget
  label: Delay Budget (s)
  dtype: raw
  default: None
  hide: part
- id: model
  label: Model
  dtype: file_open
  default: ''
  hide: part
- id: backend
  label: Back End
  dtype: enum
  default: auto
  options: [auto, native, onnxruntime, cuda, tensorrt]
  hide: part

inputs:
- domain: stream
  dtype: complex

outputs:
- domain: stream
  dtype: ${ item_type.port }
- domain: message
  id: frames
  optional: true

asserts:
- ${ threads >= 1 }

templates:
  imports: import otfs_runtime.gnuradio
  make: |-
    otfs_runtime.gnuradio.ReceiverBlock(
        ${frame_format},
        '${item_type}',
        recording_rate=${recording_rate},
        carrier_offset=${carrier_offset},
        swap_iq=${swap_iq},
        threads=${threads},
        delay_budget=${delay_budget},
        model=${model},
        backend='${backend}')

documentation: |-
  Finds OTFS frames, estimates their channels and detects them.

  Frame Format is the ID of an OTFS Frame Format block. Soft bits are ln P(1)/P(0), as GNU Radio's decoders take them. Input Rate is the radio's sample rate, or None if it is the format's. Carrier Offset is a known offset to remove; the receiver finds a moderate one itself. Model is a file from `otfs-deploy export --for-receiver`, or empty for the shipped model. Back End chooses what runs it. To keep within Delay Budget, the block sheds effort and at last drops frames. With None it reads every frame, however long that takes.

  The first item of each frame has the tags packet_len, start, snr_db, carrier_offset and damaged. It also has doubt if the signal seems to be in another format or the model has too little room, and shed if it had less effort than it needed. The port "frames" sends each frame as a PDU with the same keys.

file_format: 1
