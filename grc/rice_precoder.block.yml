id: rice_precoder
label: RICE Precoder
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
    default: 'eigen'
    options: ['eigen', 'mrt', 'zf']
    option_labels: ['Eigen-beams', 'Maximum ratio', 'Zero forcing']
-   id: streams
    label: Streams
    dtype: int
    default: '1'
-   id: regularisation
    label: Regularisation
    dtype: real
    default: '0.01'
    hide: ${ 'none' if method == 'zf' else 'all' }
-   id: max_age
    label: Feedback Lifetime (frames)
    dtype: int
    default: '10'
    hide: part
-   id: fallback
    label: Fallback
    dtype: string
    default: 'wide'
    options: ['wide', 'hold', 'mute']
    option_labels: ['Wide beam', 'Hold the last weights', 'Mute the data']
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
-   id: max_lead
    label: Most Unanswered Frames
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: data
    domain: stream
    dtype: complex
    multiplicity: ${ streams }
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
    id: beam
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "The link needs a Payload above 0" and link.payload > 0 }
- ${ "Streams must be from 1 to the number of receive antennas" and 1 <= streams <= min(link.rx_channels, link.tx_channels) }
- ${ "Feedback Lifetime must be 1 or more" and max_age >= 1 }
- ${ "Regularisation must be 0 or more" and regularisation >= 0 }
- ${ "Period must be 0 or at least one frame, which gr-rice plan shows" and (period == 0 or not link.is_plain or period >= (link.pilot_count if framing == 'snapshots' else 2576 + 192 * link.repeats * link.pilot_count + link.payload)) }
- ${ "Frames must be 0 or more" and frames >= 0 }
- ${ "Amplitude must be above 0 and at most 1" and 0 < amplitude <= 1 }
- ${ "Ports must be distinct channels of the transmit array" and len(set(ports) & set(range(link.tx_channels))) == len(ports) }
- ${ "Sample Rate and Lead must be above 0" and samp_rate > 0 and lead > 0 }
- ${ "With references, Period must be 0 or have room for a sounding frame too" and (sounding_every == 0 or (sounding_every > 0 and (period == 0 or not link.is_plain or period >= 2 * (2576 + link.payload) + 192 * (link.repeats * link.pilot_count + link.tx_channels)))) }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.precoder(
            ${link},
            method=${method},
            streams=${streams},
            regularisation=${regularisation},
            max_age=${max_age},
            fallback=${fallback},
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
            max_lead=${max_lead},
        )
    callbacks:
    - set_method(${method})
    - set_framing(${framing})
    - set_amplitude(${amplitude})

documentation: |-
    Takes the place of the RICE Pilot Source, and has its settings. After the pilots of each frame
    it sends the link's payload of samples from each input, beamformed by the latest feedback.

    Maximum ratio and zero forcing aim stream i at receive antenna i. Eigen-beams use all antennas.

    Weights change only between frames, and are published on beam. Data is held to magnitude 1, and
    no port exceeds Amplitude. Feedback is used whenever it is expected to beat a wide beam. Without
    such feedback within its lifetime, the fallback applies. When the data pauses, pilots go on.

    With subcarriers, the inputs are the values on them, from the lowest up and one OFDM symbol after
    another, with a mean power of 1.

    Most Unanswered Frames: with an emulator in the same flowgraph, 2 keeps the feedback fresh.

file_format: 1
