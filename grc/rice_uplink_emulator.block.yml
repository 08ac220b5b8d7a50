id: rice_uplink_emulator
label: RICE Uplink Emulator
category: '[RICE]'
flags: [python]

parameters:
-   id: uplink
    label: Uplink
    dtype: raw
    default: 'rice_uplink_0'
-   id: channel
    label: Channel
    dtype: raw
    default: '4'
-   id: snr_db
    label: SNR (dB)
    dtype: raw
    default: '20'
-   id: seed
    label: Seed
    dtype: raw
    default: '0'
-   id: speed
    label: Speed (m/s)
    dtype: raw
    default: '0'
    hide: part
-   id: impairments
    label: Impairments
    dtype: raw
    default: 'None'
    hide: part
-   id: leakage_db
    label: Leakage over Noise (dB)
    dtype: raw
    default: 'None'
    hide: part
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: '1e6'
    hide: part

inputs:
-   label: mobile
    domain: stream
    dtype: complex
    multiplicity: ${ uplink.users }

outputs:
-   label: out
    domain: stream
    dtype: complex
    multiplicity: ${ uplink.antennas }

asserts:
- ${ "Uplink must be the ID of a RICE Uplink block that has no error" and hasattr(uplink, 'cycle') }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.uplink_emulator(
            ${uplink},
            channel=${channel},
            snr_db=${snr_db},
            impairments=${impairments},
            seed=${seed},
            samp_rate=${samp_rate},
            speed=${speed},
            leakage_db=${leakage_db},
        )

documentation: |-
    Stands in for the radios and the air between the mobiles and the base station's uplink antennas.

    Channel is a number of random paths, rice.Room() or the name of a file. That, the SNR, Seed,
    Speed and Impairments are each one value, or a list with one for each mobile. Give those of the
    mobiles' RICE Channel Emulators, and the way back has the same rays.

file_format: 1
