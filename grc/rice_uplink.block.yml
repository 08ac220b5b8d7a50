id: rice_uplink
label: RICE Uplink
category: '[RICE]'
flags: [show_id, python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: users
    label: Users
    dtype: int
    default: '1'
-   id: period
    label: Downlink Period (samples)
    dtype: int
    default: '0'
-   id: antennas
    label: Listening Antennas
    dtype: int
    default: '1'
-   id: frequency
    label: Uplink Carrier (Hz)
    dtype: real
    default: '0'
-   id: downlink_frequency
    label: Downlink Carrier (Hz)
    dtype: real
    default: '0'
value: ${ rice.Uplink(link, users, period, antennas, frequency, downlink_frequency) }

asserts:
- ${ "Users must be from 1 to 8" and 1 <= users <= 8 }
- ${ "Listening Antennas must be from 1 to 16" and 1 <= antennas <= 16 }

templates:
    imports: from gnuradio import rice
    var_make: |-
        self.${id} = ${id} = rice.Uplink(
            ${link},
            users=${users},
            period=${period},
            antennas=${antennas},
            frequency=${frequency},
            downlink_frequency=${downlink_frequency},
        )

documentation: |-
    Describes the way back on a second carrier, which the mobiles share in turns. Give its ID to the
    RICE Base Station and to each RICE Mobile, with the same settings on every host.

    Downlink Period: from one frame to the next; 0 for frames back to back. Carriers: a mobile needs
    their ratio to correct its oscillator. Leave both at 0 if they are near each other.

file_format: 1
