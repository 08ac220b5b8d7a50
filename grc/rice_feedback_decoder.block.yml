id: rice_feedback_decoder
label: RICE Feedback Decoder
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: key
    label: Key File
    dtype: file_open
    default: ''
    hide: ${ 'none' if key else 'part' }
-   id: listens_on
    label: Address of the Socket
    dtype: string
    default: ''
    hide: part
-   id: codec
    label: Own Codec
    dtype: raw
    default: 'None'
    hide: ${ 'none' if codec else 'part' }

inputs:
-   domain: message
    id: packet
    optional: true

outputs:
-   domain: message
    id: feedback
    optional: true
-   domain: message
    id: status
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.feedback_decoder(${link}, key=${key}, listens_on=${listens_on}, codec=${codec})

documentation: |-
    Turns PDUs from a RICE Feedback Quantizer back into a channel and its paths. It takes any bytes
    safely, so it can follow a Socket PDU block.

    Cut, corrupted, foreign, other-link, stale and repeated packets are ignored, and counted on
    status. A restarted sender is accepted again. With a Key File, only packets that were signed
    with it are taken. Without one, an Address of the Socket beyond loopback gives a warning.

    Own Codec: "FILE.py:NAME" in quotes, or what a Python Module block defines.

file_format: 1
