id: rice_base_station
label: RICE Base Station
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: users
    label: Users
    dtype: int
    default: '1'
-   id: modulation
    label: Modulation
    dtype: string
    default: 'auto'
    options: ['auto', 'qpsk', '16qam', '64qam', '256qam']
    option_labels: ['Automatic', 'QPSK', '16-QAM', '64-QAM', '256-QAM']
-   id: streams
    label: Most Streams per User
    dtype: int
    default: '1'
-   id: byte_streams
    label: Data Input
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['PDUs', 'A byte stream per user']
-   id: resend
    label: Resend Lost Data
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: self_calibrate
    label: Self-Calibrate
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: ${ 'none' if self_calibrate else 'part' }
-   id: uplink
    label: Uplink
    dtype: raw
    default: 'None'
    hide: ${ 'none' if uplink else 'part' }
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
-   id: max_lead
    label: Most Unanswered Frames
    dtype: int
    default: '0'
    hide: part
-   id: queue_bytes
    label: Queue per User (bytes)
    dtype: int
    default: '4194304'
    hide: part
-   id: max_delay
    label: Longest Delay (s)
    dtype: real
    default: '10'
    hide: part
-   id: max_age
    label: Feedback Lifetime (frames)
    dtype: int
    default: '10'
    hide: part
-   id: framing
    label: Framing
    dtype: string
    default: 'air'
    options: ['air', 'sounding']
    option_labels: ['Air frames', 'Sounding, for calibration']
-   id: period
    label: Period (samples)
    dtype: int
    default: '0'
-   id: frames
    label: Frames
    dtype: int
    default: '0'
    hide: ${ 'none' if frames else 'part' }
-   id: vector
    label: Output
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['One vector port', 'A port per channel']
    hide: part
-   id: timing
    label: Timing
    category: Radio
    dtype: string
    default: 'stream'
    options: ['stream', 'burst', 'timed']
    option_labels: ['Stream', 'Bursts', 'Timed bursts']
    hide: ${ 'part' if timing == 'stream' else 'none' }
-   id: length_tag
    label: Length Tag
    category: Radio
    dtype: string
    default: 'packet_len'
    hide: ${ 'part' if timing != 'stream' else 'all' }
-   id: samp_rate
    label: Sample Rate
    category: Radio
    dtype: real
    default: '1e6'
    hide: part
-   id: start_time
    label: Start Time (s)
    category: Radio
    dtype: real
    default: '0'
    hide: ${ 'part' if timing == 'timed' else 'all' }
-   id: lead
    label: Lead (s)
    category: Radio
    dtype: real
    default: '0.05'
    hide: ${ 'part' if timing == 'timed' else 'all' }
-   id: lead_in
    label: Lead-in (samples)
    category: Radio
    dtype: int
    default: '512'
    hide: ${ 'part' if timing != 'stream' else 'all' }
-   id: amplitude
    label: Amplitude
    category: Radio
    dtype: real
    default: '0.7'
    hide: part
-   id: calibration
    label: Calibration File
    category: Radio
    dtype: file_open
    default: ''
    hide: part
-   id: frequency
    label: Frequency (Hz)
    category: Radio
    dtype: real
    default: '0'
    hide: part
-   id: ports
    label: Ports of This Host
    category: Radio
    dtype: raw
    default: '()'
    hide: part
-   id: sounding_every
    label: Reference Every (frames)
    dtype: int
    default: '0'
    hide: part
-   id: codec
    label: Own Codec
    dtype: raw
    default: 'None'
    hide: ${ 'none' if codec else 'part' }

inputs:
# A hidden port keeps its number, so the first stands for whichever kind there is. GRC never shows
# the copies that it has made of a hidden port, so there are none.
-   label: in
    domain: stream
    dtype: ${ 'byte' if byte_streams else 'complex' }
    multiplicity: ${ users if byte_streams else uplink.antennas if uplink else 1 }
    hide: ${ not (byte_streams or uplink) }
-   label: uplink
    domain: stream
    dtype: complex
    multiplicity: ${ uplink.antennas if byte_streams and uplink else 1 }
    hide: ${ not (byte_streams and uplink) }
-   domain: message
    id: data
    multiplicity: ${ users }
    optional: true
-   domain: message
    id: feedback
    optional: true
-   domain: message
    id: calibration
    optional: true
-   domain: message
    id: async_msgs
    optional: true
    hide: ${ timing == 'stream' }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ (len(ports) or link.tx_channels) if vector else 1 }
    multiplicity: ${ 1 if vector else len(ports) or link.tx_channels }
-   domain: message
    id: status
    optional: true
-   domain: message
    id: beam
    optional: true
-   domain: message
    id: uplink_data
    multiplicity: ${ users if uplink else 1 }
    optional: true
    hide: ${ not uplink }
-   domain: message
    id: decoded
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "The link needs a Payload of at least 608, or with subcarriers several times their number" and link.payload >= (4 * link.subcarriers or 608) }
- ${ "Feedback Port must be from 0 to 65535" and 0 <= feedback_port <= 65535 }
- ${ "Users must be at most those of the Uplink" and (not uplink or users <= uplink.users) }
- ${ "Users must be from 1 to 8" and 1 <= users <= 8 }
- ${ "Most Streams per User must be from 1 to 4" and 1 <= streams <= 4 }
- ${ "Longest Delay must be above 0" and max_delay > 0 }
- ${ "Most Unanswered Frames must be from 0 to 64" and 0 <= max_lead <= 64 }
- ${ "Amplitude must be above 0 and at most 1" and 0 < amplitude <= 1 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.base_station(
            ${link},
            codec=${codec},
            users=${users},
            modulation=${modulation},
            feedback_host=${feedback_host},
            feedback_port=${feedback_port},
            key=${key},
            max_lead=${max_lead},
            queue_bytes=${queue_bytes},
            max_age=${max_age},
            streams=${streams},
            resend=${resend},
            max_delay=${max_delay},
            byte_streams=${byte_streams},
            self_calibrate=${self_calibrate},
            uplink=${uplink},
            framing=${framing},
            period=${period},
            frames=${frames},
            vector=${vector},
            timing=${timing},
            length_tag=${length_tag},
            samp_rate=${samp_rate},
            start_time=${start_time},
            lead=${lead},
            lead_in=${lead_in},
            amplitude=${amplitude},
            calibration=${calibration},
            frequency=${frequency},
            ports=${ports},
            sounding_every=${sounding_every},
        )
    callbacks:
    - set_modulation(${modulation})
    - set_framing(${framing})
    - set_amplitude(${amplitude})

documentation: |-
    Sends pilots, and the PDUs on each data port to the RICE Mobile with that number. Several users
    are served at once by zero forcing; those who cannot be told apart take turns. A user's packets
    wait until that mobile has been heard, and are dropped and counted once the queue is full, or
    would hold them for over the Longest Delay. What a mobile does not acknowledge is sent again.

    With byte streams, connect a File Source for each user. Bytes are taken as fast as they can be
    sent and never given up, and the flowgraph ends once all have arrived.

    Most Streams per User: the highest MIMO rank. Each stream needs an antenna of the mobile.

    Self-Calibrate: learn the ports' gains from the mobiles while data flows, for as long as no
    calibration is given. The link needs hopping pilots, or ones that see the whole array.

    Uplink: the ID of a RICE Uplink block. The stream inputs, after any for bytes, are then its
    antennas. Feedback comes over the air, and the mobiles' packets come out on uplink_data.

    Otherwise feedback comes on the port of that name, or by UDP if Feedback Port is not 0. Beyond
    127.0.0.1, give this block and the mobiles one Key File, or anyone can steer the beams.

    Most Unanswered Frames: with an emulator in the same flowgraph, set it to 2, so that the base
    station waits for its mobiles. Leave it at 0 for a radio.

    The other settings are those of the RICE Pilot Source. Show status with a RICE Status Printer.

    Own Codec: "FILE.py:NAME" in quotes, or what a Python Module block defines.

file_format: 1
