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
    options: ['random', 'given', 'file']
    option_labels: ['Random paths', 'Given paths', 'Matrices from a file']
-   id: count
    label: Paths
    dtype: int
    default: '4'
    hide: ${ 'none' if source == 'random' else 'all' }
-   id: redraw
    label: New Paths Each Frame
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: ${ 'part' if source == 'random' else 'all' }
-   id: paths
    label: Paths
    dtype: raw
    default: 'None'
    hide: ${ 'none' if source == 'given' else 'all' }
-   id: file
    label: File
    dtype: file_open
    default: ''
    hide: ${ 'none' if source == 'file' else 'all' }
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: '20'
-   id: motion
    label: Motion (deg/frame)
    dtype: real
    default: '0'
    hide: ${ 'none' if source != 'file' else 'all' }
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
- ${ "Name a .npy or .npz file" and (source != 'file' or bool(file)) }
- ${ "SNR must be from -100 to 300 dB" and -100 <= snr_db <= 300 }
- ${ "Motion must be from 0 to 30" and 0 <= motion <= 30 }
- ${ "Frequency Offset must be within 0.5 and Clock Error within 1000" and abs(offset) <= 0.5 and abs(clock_ppm) <= 1000 }
- ${ "Delay must be from 0 to 4096 and Delay Spread from 0 to 64" and 0 <= delay <= 4096 and 0 <= delay_spread <= 64 }
- ${ "Phase Noise and the Share of Damaged Frames must be from 0 to 1" and 0 <= phase_noise <= 1 and 0 <= fault_rate <= 1 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.channel_emulator(
            ${link},
            channel=${ {'random': count, 'given': paths, 'file': file}[source()] },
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
            ),
        )
    callbacks:
    - set_snr_db(${snr_db})
    - set_motion(${motion})

documentation: |-
    Stands in for the radios and the air. The channel changes with each frame, and is published on
    truth.

    Given paths: for example rice_link_0.paths([10, -30], [20, 0], [0, 40], [1, 0.5]), which are
    arrivals and departures along x and y in degrees, and gains. A file holds [drops, Mr, Mx*My]
    matrices, used in turn.

    SNR is that of each received sample of the pilots. An air frame's snapshots are 21.6 dB better.

    Port errors: None is a perfect array; a number gives each port a random phase and a gain within
    that many dB. Damaged frames get an overflow, a retune or NaN in turn, with the tags of a USRP
    source.

file_format: 1
