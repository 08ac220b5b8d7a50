id: rice_qpsk_meter
label: RICE QPSK Meter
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
-   id: max_offset
    label: Largest Offset (cycles/sample)
    dtype: real
    default: '0.015'
    hide: part
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: '1e6'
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

inputs:
-   label: in
    domain: stream
    dtype: complex
    multiplicity: ${ link.rx_channels }

outputs:
-   domain: message
    id: measurement
    optional: true
-   domain: message
    id: symbols
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Streams must be from 1 to the number of receive antennas" and 1 <= streams <= min(link.rx_channels, link.tx_channels) }
- ${ "The link's Payload must be at least 128 per receive antenna, or 8 per subcarrier" and link.payload >= (8 * link.subcarriers or 128 * link.rx_channels) }
- ${ "Largest Offset must be from 0 to 0.25" and 0 <= max_offset <= 0.25 }
- ${ "Sample Rate must be above 0" and samp_rate > 0 }
- ${ "Frequency must be 0 or more, and Oscillators Apart from 0 to 1000" and frequency >= 0 and 0 <= ppm <= 1000 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.qpsk_meter(
            ${link},
            streams=${streams},
            max_offset=${max_offset},
            samp_rate=${samp_rate},
            frequency=${frequency},
            ppm=${ppm},
        )

documentation: |-
    Demodulates the payload of a RICE QPSK Source from the received samples. Every fourth symbol
    trains a combiner over all antennas; the others give the EVM and the bit errors on measurement.

    Connect symbols to a QT GUI Constellation Sink of type Complex Message.

file_format: 1
