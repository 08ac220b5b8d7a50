id: rice_mobile
label: RICE Mobile
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: user
    label: User
    dtype: int
    default: '0'
-   id: max_bytes
    label: Feedback Bytes
    dtype: int
    default: '48'
-   id: uplink
    label: Uplink
    dtype: raw
    default: 'None'
    hide: ${ 'none' if uplink else 'part' }
-   id: uplink_ports
    label: Uplink Outputs (2 for a B210)
    dtype: int
    default: '1'
    hide: ${ 'part' if uplink else 'all' }
-   id: amplitude
    label: Amplitude
    dtype: real
    default: '0.7'
    hide: ${ 'part' if uplink else 'all' }
-   id: lead
    label: Lead (s)
    dtype: real
    default: '0.05'
    hide: ${ 'part' if uplink else 'all' }
-   id: max_delay
    label: Longest Delay (s)
    dtype: real
    default: '10'
    hide: ${ 'part' if uplink else 'all' }
-   id: feedback_host
    label: Feedback Host
    dtype: string
    default: '127.0.0.1'
    hide: ${ 'none' if feedback_port else 'part' }
-   id: feedback_port
    label: Feedback Port (0 for no UDP)
    dtype: int
    default: '0'
-   id: key
    label: Key File
    dtype: file_open
    default: ''
    hide: ${ 'none' if key else 'part' }
-   id: byte_stream
    label: Data Output
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['PDUs', 'PDUs and a byte stream']
-   id: vector
    label: Input
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['One vector port', 'A port per antenna']
    hide: part
-   id: method
    label: Method
    dtype: string
    default: 'ml'
    options: ['ml', 'ricer', 'rice']
    option_labels: ['Maximum likelihood', 'RICER', 'RICE']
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
-   id: track
    label: Track (hopping links)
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
-   id: beams
    label: Packets of Beams
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Where they serve best', 'Never, for an older far end']
    hide: part
-   id: acknowledge
    label: Acknowledge
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No, for an older far end']
    hide: part
-   id: estimator
    label: Own Estimator
    dtype: raw
    default: 'None'
    hide: ${ 'none' if estimator else 'part' }
-   id: codec
    label: Own Codec
    dtype: raw
    default: 'None'
    hide: ${ 'none' if codec else 'part' }

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ link.rx_channels if vector else 1 }
    multiplicity: ${ 1 if vector else link.rx_channels }
-   domain: message
    id: calibration
    optional: true
-   domain: message
    id: uplink_data
    optional: true
    hide: ${ not uplink }
-   domain: message
    id: async_msgs
    optional: true
    hide: ${ not (uplink and live) }

outputs:
# A hidden port keeps its number, so the first stands for whichever kind there is. GRC never shows
# the copies that it has made of a hidden port, so there are none.
-   label: out
    domain: stream
    dtype: ${ 'byte' if byte_stream else 'complex' }
    multiplicity: ${ uplink_ports if uplink and not byte_stream else 1 }
    hide: ${ not (byte_stream or uplink) }
-   label: uplink
    domain: stream
    dtype: complex
    multiplicity: ${ uplink_ports if uplink and byte_stream else 1 }
    hide: ${ not (byte_stream and uplink) }
-   domain: message
    id: data
    optional: true
-   domain: message
    id: feedback
    optional: true
-   domain: message
    id: status
    optional: true
-   domain: message
    id: measurement
    optional: true
-   domain: message
    id: symbols
    optional: true
-   domain: message
    id: estimate
    optional: true
-   domain: message
    id: accuracy
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "The link needs a Payload of at least 608, or with subcarriers several times their number" and link.payload >= (4 * link.subcarriers or 608) }
- ${ "Feedback Port must be from 0 to 65535" and 0 <= feedback_port <= 65535 }
- ${ "User must be from 0 to 7" and 0 <= user <= 7 }
- ${ "User must be one of the Uplink's" and (not uplink or user < uplink.users) }
- ${ "Uplink Outputs must be 1 or 2" and 1 <= uplink_ports <= 2 }
- ${ "Feedback Bytes must be from 8 to 65000" and 8 <= max_bytes <= 65000 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.mobile(
            ${link},
            estimator=${estimator},
            codec=${codec},
            user=${user},
            max_bytes=${max_bytes},
            feedback_host=${feedback_host},
            feedback_port=${feedback_port},
            key=${key},
            beams=${beams},
            byte_stream=${byte_stream},
            acknowledge=${acknowledge},
            uplink=${uplink},
            uplink_ports=${uplink_ports},
            amplitude=${amplitude},
            lead=${lead},
            max_delay=${max_delay},
            vector=${vector},
            method=${method},
            live=${live},
            calibration=${calibration},
            max_offset=${max_offset},
            settle=${settle},
            samp_rate=${samp_rate},
            track=${track},
            frequency=${frequency},
            ppm=${ppm},
            needs_calibration=${needs_calibration},
        )
    callbacks:
    - set_max_bytes(${max_bytes})
    - set_method(${method})
    - set_track(${track})
    - set_calibration(${calibration})

documentation: |-
    Estimates the channel, feeds it back to a RICE Base Station, and gives the packets for its User
    as PDUs on data. They come once and in order, and status counts any that are lost. For a
    base station with byte streams, choose the byte stream too, and connect a File Sink.

    Connect feedback to the base station, or give that one's Feedback Host and Port for UDP. If it
    has a Key File, use the same here.

    Or name a RICE Uplink block. The last output then sends the feedback and the PDUs on
    uplink_data: as timed bursts for a USRP Sink if the Source is live, or else as a stream.

    measurement has each frame's SINR and EVM, and symbols suits a QT GUI Constellation Sink of type
    Complex Message. The other settings and outputs are those of the RICE Receiver.

    Own Estimator and Own Codec: "FILE.py:NAME" in quotes, or what a Python Module block defines.

file_format: 1
