id: rice_pilot_source
label: RICE Pilot Source
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: triggered
    label: Send
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['On each trigger', 'Periodically']
    hide: part
-   id: framing
    label: Framing
    dtype: string
    default: 'air'
    options: ['air', 'sounding', 'snapshots']
    option_labels: ['Air frames', 'Sounding, for calibration', 'Bare snapshots']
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
    hide: ${ 'part' if timing == 'timed' else 'all' }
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

inputs:
-   domain: message
    id: trigger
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

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Period must be 0 or at least one frame, which gr-rice plan shows" and (period == 0 or not link.is_plain or period >= (link.pilot_count if framing == 'snapshots' else 2576 + 192 * link.repeats * link.pilot_count + link.payload)) }
- ${ "Frames must be 0 or more" and frames >= 0 }
- ${ "Amplitude must be above 0 and at most 1" and 0 < amplitude <= 1 }
- ${ "Ports must be distinct channels of the transmit array" and len(set(ports) & set(range(link.tx_channels))) == len(ports) }
- ${ "Sample Rate and Lead must be above 0" and samp_rate > 0 and lead > 0 }
- ${ "With references, Period must be 0 or have room for a sounding frame too" and (sounding_every == 0 or (sounding_every > 0 and (period == 0 or not link.is_plain or period >= 2 * (2576 + link.payload) + 192 * (link.repeats * link.pilot_count + link.tx_channels)))) }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.pilot_source(
            ${link},
            triggered=${triggered},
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
    - set_framing(${framing})
    - set_amplitude(${amplitude})

documentation: |-
    Sends the link's pilots. Each frame has a rice_frame tag with its number.

    Framing: air frames go to a RICE Receiver, bare snapshots to a RICE Channel Estimator, and
    sounding frames to a RICE Calibrator. Sounding ends when a calibration comes, by message or by
    the Calibration File being written anew.

    Period: from one frame to the next; 0 is back to back. Frames: finish after this many; 0 is
    never.

    For a USRP sink, choose a port per channel and timed bursts, and give the sink the same length
    tag; with an empty one, tx_sob and tx_eob are used. Bursts are released Lead seconds ahead.
    Amplitude is the peak on any port, where full scale is 1.

    Reference Every: unless 0, a sounding frame follows every so many air frames, and the receiver
    publishes on accuracy how far its estimate is from that.

    Ports of This Host: for an array that several hosts drive, such as range(8, 16).

file_format: 1
