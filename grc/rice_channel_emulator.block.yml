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
    options: ['random', 'given', 'room', 'file']
    option_labels: ['Random paths', 'Given paths', 'Room', 'Matrices or rays from a file']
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
-   id: carrier
    label: Carrier (Hz)
    dtype: real
    default: '2.45e9'
    hide: ${ 'part' if source == 'room' else 'all' }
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
    default: '1'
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

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ link.tx_count if vector else 1 }
    multiplicity: ${ 1 if vector else link.tx_count }

outputs:
-   label: out
    domain: stream
    dtype: complex
    multiplicity: ${ link.rx }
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
- ${ "Speed must be from 0 to 300, and Frames per Drop 1 or more" and 0 <= speed <= 300 and hold >= 1 }
- ${ "Frequency Offset must be within 0.5 and Clock Error within 1000" and abs(offset) <= 0.5 and abs(clock_ppm) <= 1000 }
- ${ "Delay must be from 0 to 4096 and Delay Spread from 0 to 64" and 0 <= delay <= 4096 and 0 <= delay_spread <= 64 }
- ${ "Phase Noise and the Share of Damaged Frames must be from 0 to 1" and 0 <= phase_noise <= 1 and 0 <= fault_rate <= 1 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.channel_emulator(
            ${link},
        % if source() == 'room':
            channel=rice.Room(${blocked}, (${distance}), ${carrier}),
        % else:
            channel=${ {'random': count, 'given': paths, 'file': file}[source()] },
        % endif
            variable=${variable},
            speed=${ speed if source() in ('room', 'file') else 0 },
            hold=${hold},
            snr_db=${snr_db},
            motion=${motion},
            redraw=${redraw},
            vector=${vector},
            seed=${seed},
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
    matrices or a ray list, whose drops are used in turn.

    Room: a laboratory with walls, furniture and spherical waves. The seed picks it. The mobile
    walks a tenth of a wavelength per frame for each degree of Motion. Speed moves it in a room
    or through a ray list's Doppler shifts, with time going by the Sample Rate.

    SNR is that of each received sample of the pilots. An air frame's snapshots are 21.6 dB better.

    Port errors: None is a perfect array; a number gives each port a random phase and a gain within
    that many dB. Mutual Coupling is what an element leaks into its nearest neighbour, such as -20.
    Damaged frames get an overflow, a retune or NaN in turn, with the tags of a USRP
    source.

file_format: 1
