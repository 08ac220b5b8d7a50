id: rice_receiver
label: RICE Receiver
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: method
    label: Method
    dtype: string
    default: 'ml'
    options: ['ml', 'ricer', 'rice']
    option_labels: ['Maximum likelihood', 'RICER', 'RICE']
-   id: paths
    label: Paths (0 finds the count)
    dtype: int
    default: '0'
-   id: live
    label: Source
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Live: estimate the newest frames', 'File or emulator: lose nothing']
-   id: calibration
    label: Calibration File
    dtype: file_open
    default: ''
    hide: part
-   id: needs_calibration
    label: Ports
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Need a calibration', 'Are alike']
    hide: part
-   id: max_offset
    label: Largest Offset (cycles/sample)
    dtype: real
    default: '0.015'
    hide: part
-   id: settle
    label: Settling Time (s)
    dtype: real
    default: '0.005'
    hide: part
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: '1e6'
    hide: part
-   id: backend
    label: Back End
    dtype: string
    default: 'auto'
    options: ['auto', 'native', 'numpy']
    option_labels: ['Automatic', 'C++', 'NumPy']
    hide: part
-   id: track
    label: Track (hopping links)
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: warm_start
    label: Warm Start
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: frequency
    label: Frequency (Hz)
    dtype: real
    default: '0'
    hide: part
-   id: ppm
    label: Oscillators Apart (ppm)
    dtype: real
    default: '25'
    hide: part
-   id: payload_streams
    label: Payload Outputs
    dtype: int
    default: '0'
    hide: ${ 'none' if payload_streams else 'part' }
-   id: estimator
    label: Own Estimator
    dtype: raw
    default: 'None'
    hide: ${ 'none' if estimator else 'part' }

inputs:
-   label: in
    domain: stream
    dtype: complex
    multiplicity: ${ link.rx_channels }
-   domain: message
    id: calibration
    optional: true

outputs:
-   label: payload
    domain: stream
    dtype: complex
    multiplicity: ${ max(payload_streams, 1) }
    hide: ${ not payload_streams }
-   domain: message
    id: estimate
    optional: true
-   domain: message
    id: status
    optional: true
-   domain: message
    id: snapshots
    optional: true
-   domain: message
    id: accuracy
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Method must be ml, ricer or rice" and method in ('ml', 'ricer', 'rice') }
- ${ "Paths must be from 0 to the link's limit, which gr-rice plan shows" and 0 <= paths <= link.max_paths }
- ${ "With one receive antenna, choose maximum likelihood" and (link.rx > 1 or not link.is_plain or method == 'ml' or (method == 'ricer' and min(link.tx) > 1)) }
- ${ "With subcarriers and hopping, choose maximum likelihood" and (method == 'ml' or not (link.subcarriers and link.hopping)) }
- ${ "Largest Offset must be from 0 to 0.25" and 0 <= max_offset <= 0.25 }
- ${ "Sample Rate must be above 0" and samp_rate > 0 }
- ${ "Settling Time must be from 0 to 10" and 0 <= settle <= 10 }
- ${ "Frequency must be 0 or more, and Oscillators Apart from 0 to 1000" and frequency >= 0 and 0 <= ppm <= 1000 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.receiver(
            ${link},
            estimator=${estimator},
            method=${method},
            paths=${paths},
            live=${live},
            calibration=${calibration},
            max_offset=${max_offset},
            settle=${settle},
            samp_rate=${samp_rate},
            backend=${backend},
            warm_start=${warm_start},
            track=${track},
            frequency=${frequency},
            ppm=${ppm},
            needs_calibration=${needs_calibration},
            payload_streams=${payload_streams},
        )
    callbacks:
    - set_method(${method})
    - set_paths(${paths})
    - set_track(${track})
    - set_calibration(${calibration})

documentation: |-
    Finds air frames, removes one timing and one frequency offset from all antennas, and publishes
    each frame's channel and paths on estimate. Connect it straight to a USRP source, and set Source
    to live.

    A frame hit by an overflow, a retune or NaN is dropped. One that is clipped, mirrored, unsteady
    or misaligned, or has a silent port, is flagged and not trusted. All are counted on status, which
    a RICE Status Printer shows. After a retune, samples are ignored for the Settling Time, and the
    calibration is void.

    Frequency: the carrier, unless the source's tags tell it. With Oscillators Apart and the Sample
    Rate, it raises the Largest Offset as far as is needed.

    snapshots has each frame's, for an estimator of your own. accuracy has the measured error of an
    estimate, if the transmitter sends references.

    Payload Outputs: each frame's payload for a modem of your own, with the antennas combined. It
    starts at the tags rice_frame and packet_len.

    Method and Paths can change while running.

    Track: on a hopping link, fit the recent frames together. Method then serves the first frame,
    and Paths is the most to fit.

    Own Estimator: "FILE.py:NAME" in quotes, or what a Python Module block defines.

file_format: 1
