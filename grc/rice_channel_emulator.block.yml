id: rice_channel_emulator
label: RICE Channel Emulator
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: source
    label: Channel
    dtype: string
    default: 'random'
    options: ['random', 'given', 'room', 'file', 'free_space']
    option_labels: ['Random paths', 'Given paths', 'Room', 'Matrices or rays from a file', 'Reference antenna']
-   id: count
    label: Paths
    dtype: int
    default: '4'
    hide: ${ 'none' if source == 'random' else 'all' }
-   id: redraw
    label: New Channel Each Frame
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: ${ 'part' if source in ('random', 'room') else 'all' }
-   id: paths
    label: Paths
    dtype: raw
    default: 'None'
    hide: ${ 'none' if source == 'given' else 'all' }
-   id: blocked
    label: Direct Path
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['Clear', 'Blocked']
    hide: ${ 'none' if source == 'room' else 'all' }
-   id: distance
    label: Distance (least, most m)
    dtype: real_vector
    default: '(2, 5)'
    hide: ${ 'part' if source == 'room' else 'all' }
-   id: reference
    label: Reference (m, arrival, x, y)
    dtype: real_vector
    default: '(5, 0, 0, 0)'
    hide: ${ 'none' if source == 'free_space' else 'all' }
-   id: carrier
    label: Carrier (Hz)
    dtype: real
    default: '2.45e9'
    hide: part
-   id: file
    label: File
    dtype: file_open
    default: ''
    hide: ${ 'none' if source == 'file' else 'all' }
-   id: variable
    label: Array in the File
    dtype: string
    default: 'H'
    hide: ${ 'part' if source == 'file' else 'all' }
-   id: axes
    label: Axes, if Ambiguous
    dtype: string
    default: ''
    hide: ${ 'part' if source == 'file' else 'all' }
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: '20'
-   id: motion
    label: Motion (deg/frame)
    dtype: real
    default: '0'
    hide: ${ 'none' if source != 'file' else 'all' }
-   id: speed
    label: Speed (m/s)
    dtype: real
    default: '0'
    hide: ${ 'none' if source in ('room', 'file') else 'all' }
-   id: hold
    label: Frames per Drop
    dtype: int
    default: '0'
    hide: ${ 'none' if source == 'file' or redraw else 'all' }
-   id: vector
    label: Input
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['One vector port', 'A port per channel']
    hide: part
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: '1e6'
    hide: part
-   id: offset
    label: Frequency Offset (cycles/sample)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: delay
    label: Delay (samples)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: delay_spread
    label: Delay Spread (samples)
    category: Impairments
    dtype: int
    default: '0'
    hide: part
-   id: clock_ppm
    label: Clock Error (ppm)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: dc
    label: DC Offset (x rms)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: phase_noise
    label: Phase Noise (rad/sample)
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: tx_error_db
    label: Transmit Port Error (dB)
    category: Impairments
    dtype: raw
    default: 'None'
    hide: part
-   id: tx_seed
    label: Seed of Transmit Port Errors
    category: Impairments
    dtype: raw
    default: 'None'
    hide: ${ 'all' if tx_error_db is None else 'part' }
-   id: rx_error_db
    label: Receive Port Error (dB)
    category: Impairments
    dtype: raw
    default: 'None'
    hide: part
-   id: coupling_db
    label: Mutual Coupling (dB)
    category: Impairments
    dtype: raw
    default: 'None'
    hide: part
-   id: clip
    label: Clip Level (x rms)
    category: Impairments
    dtype: raw
    default: 'None'
    hide: part
-   id: fault_rate
    label: Share of Damaged Frames
    category: Impairments
    dtype: real
    default: '0'
    hide: part
-   id: tx_late
    label: 'Transmit: Late Ports {port: samples}'
    category: Port Faults
    dtype: raw
    default: '{}'
    hide: part
-   id: rx_late
    label: 'Receive: Late Ports {port: samples}'
    category: Port Faults
    dtype: raw
    default: '{}'
    hide: part
-   id: tx_gain_db
    label: 'Transmit: Port Gains {port: dB}'
    category: Port Faults
    dtype: raw
    default: '{}'
    hide: part
-   id: rx_gain_db
    label: 'Receive: Port Gains {port: dB}'
    category: Port Faults
    dtype: raw
    default: '{}'
    hide: part
-   id: tx_drift
    label: 'Transmit: Port Drift {port: deg/s}'
    category: Port Faults
    dtype: raw
    default: '{}'
    hide: part
-   id: rx_drift
    label: 'Receive: Port Drift {port: deg/s}'
    category: Port Faults
    dtype: raw
    default: '{}'
    hide: part
-   id: tx_mirrored
    label: 'Transmit: Mirrored Ports'
    category: Port Faults
    dtype: raw
    default: '[]'
    hide: part
-   id: rx_mirrored
    label: 'Receive: Mirrored Ports'
    category: Port Faults
    dtype: raw
    default: '[]'
    hide: part
-   id: retune_every
    label: Retune Every (frames)
    category: Port Faults
    dtype: int
    default: '0'
    hide: part
-   id: tone_db
    label: Tone (dB)
    category: Interference
    dtype: raw
    default: 'None'
    hide: part
-   id: tone_frequency
    label: Tone Frequency (cycles/sample)
    category: Interference
    dtype: real
    default: '0.3'
    hide: part
-   id: burst_db
    label: Bursts (dB)
    category: Interference
    dtype: raw
    default: 'None'
    hide: part
-   id: burst_rate
    label: Share of Frames with a Burst
    category: Interference
    dtype: real
    default: '1'
    hide: part
-   id: burst_length
    label: Burst Length (samples)
    category: Interference
    dtype: int
    default: '500'
    hide: part
-   id: vector_out
    label: Output
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['One vector port', 'A port per antenna']
    hide: part
-   id: user
    label: User
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ link.tx_channels if vector else 1 }
    multiplicity: ${ 1 if vector else link.tx_channels }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ link.rx_channels if vector_out else 1 }
    multiplicity: ${ 1 if vector_out else link.rx_channels }
-   domain: message
    id: truth
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Paths must be from 1 to 1024" and 1 <= count <= 1024 }
- ${ "Give paths as link.paths(arrivals, departures_x, departures_y) in degrees" and (source != 'given' or hasattr(paths, 'omega_r')) }
- ${ "Distance must be two rising numbers from 0.7 to 5" and len(distance) == 2 and 0.7 <= distance[0] <= distance[1] <= 5 }
- ${ "Carrier must be from 1e8 to 3e11" and 1e8 <= carrier <= 3e11 }
- ${ "Mutual Coupling must be None, or from -100 to -6" and (coupling_db is None or -100 <= coupling_db <= -6) }
- ${ "Name a .npy, .npz or .mat file" and (source != 'file' or bool(file)) }
- ${ "SNR must be from -100 to 300 dB" and -100 <= snr_db <= 300 }
- ${ "Motion must be from 0 to 30" and 0 <= motion <= 30 }
- ${ "Speed must be from 0 to 300, and Frames per Drop 0 or more" and 0 <= speed <= 300 and hold >= 0 }
- ${ "Frequency Offset must be within 0.5 and Clock Error within 1000" and abs(offset) <= 0.5 and abs(clock_ppm) <= 1000 }
- ${ "Delay must be from 0 to 4096 and Delay Spread from 0 to 64" and 0 <= delay <= 4096 and 0 <= delay_spread <= 64 }
- ${ "Phase Noise and the Share of Damaged Frames must be from 0 to 1" and 0 <= phase_noise <= 1 and 0 <= fault_rate <= 1 }
- ${ "Reference must be a distance and three angles" and len(reference) == 4 and reference[0] > 0 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.channel_emulator(
            ${link},
        % if source() == 'room':
            channel=rice.Room(${blocked}, (${distance}), ${carrier}),
        % elif source() == 'free_space':
            channel=rice.FreeSpace(*(${reference}), ${carrier}),
        % else:
            channel=${ {'random': count, 'given': paths, 'file': file}[source()] },
        % endif
            variable=${variable},
            speed=${ speed if source() in ('room', 'file') else 0 },
            hold=${hold},
            axes=${axes},
            frequency=${carrier},
            snr_db=${snr_db},
            motion=${motion},
            redraw=${redraw},
            vector=${vector},
            vector_out=${vector_out},
            user=${user},
            seed=${seed},
            tx_seed=${tx_seed},
            samp_rate=${samp_rate},
            impairments=rice.Impairments(
                offset=${offset},
                delay=${delay},
                delay_spread=${delay_spread},
                clock_ppm=${clock_ppm},
                dc=${dc},
                phase_noise=${phase_noise},
                tx_error_db=${tx_error_db},
                rx_error_db=${rx_error_db},
                clip=${clip},
                fault_rate=${fault_rate},
                coupling_db=${coupling_db},
                tx_late=${tx_late},
                rx_late=${rx_late},
                tx_gain_db=${tx_gain_db},
                rx_gain_db=${rx_gain_db},
                tx_drift=${tx_drift},
                rx_drift=${rx_drift},
                tx_mirrored=${tx_mirrored},
                rx_mirrored=${rx_mirrored},
                retune_every=${retune_every},
                tone_db=${tone_db},
                tone_frequency=${tone_frequency},
                burst_db=${burst_db},
                burst_rate=${burst_rate},
                burst_length=${burst_length},
            ),
        )
    callbacks:
    - set_snr_db(${snr_db})
    - set_motion(${motion})
    - set_speed(${speed})

documentation: |-
    Stands in for the radios and the air. The channel changes with each frame, and is published on
    truth.

    Given paths: for example rice_link_0.paths([10, -30], [20, 0], [0, 40], [1, 0.5]), which are
    arrivals and departures along x and y in degrees, and gains. A file holds [..., Mr, Mx*My]
    matrices or a ray list, whose drops are used in turn. With 0 Frames per Drop, each lasts one
    frame, but a mobile with a Speed stays in its street.

    Room: a laboratory with walls, furniture and spherical waves. The seed picks it. The mobile
    walks a tenth of a wavelength per frame for each degree of Motion. Speed moves it in a room
    or through a ray list's Doppler shifts, with time going by the Sample Rate.

    SNR is that of each received sample of the pilots. A narrowband frame's snapshots are 21.6 dB
    better. With subcarriers, the Sample Rate also turns the delays of rooms and rays into samples.

    Port errors: None is a perfect array; a number gives each port a random phase and a gain within
    that many dB. Give all the mobiles of one base station the same Seed of Transmit Port Errors.
    Mutual Coupling is what an element leaks into its nearest neighbour, such as -20.
    Damaged frames get an overflow, a retune or NaN in turn, with the tags of a USRP source.

    Port Faults take a value by radio channel: {1: 8} makes port 1 eight samples late, and a gain of
    {1: -100} unplugs it. A retune gives the receive ports new phases. The powers of the tone and the
    bursts are against the received pilots; None is off.

file_format: 1
