id: rice_qpsk_source
label: RICE QPSK Source
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: streams
    label: Streams
    dtype: int
    default: '1'

outputs:
-   label: data
    domain: stream
    dtype: complex
    multiplicity: ${ streams }

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Streams must be from 1 to the number of receive antennas" and 1 <= streams <= min(link.rx_channels, link.tx_channels) }
- ${ "The link's Payload must be at least 128 per receive antenna, or 8 per subcarrier" and link.payload >= (8 * link.subcarriers or 128 * link.rx_channels) }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.qpsk_source(
            ${link},
            streams=${streams},
        )

documentation: |-
    Feeds a RICE Precoder with the known payload that the RICE QPSK Meter expects: QPSK at four
    samples per symbol, the same in every frame.

file_format: 1
