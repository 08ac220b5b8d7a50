id: rice_feedback_quantizer
label: RICE Feedback Quantizer
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: max_bytes
    label: Byte Budget
    dtype: int
    default: '24'
    hide: ${ 'none' if not bits else 'all' }
-   id: bits
    label: Explicit Bits
    dtype: raw
    default: 'None'
    hide: ${ 'none' if bits else 'part' }
-   id: version
    label: Packet Version
    dtype: int
    default: '2'
    options: ['2', '1']
    option_labels: ['2: the whole channel', '1: paths only, for an older far end']
    hide: part
-   id: user
    label: User
    dtype: raw
    default: 'None'
    hide: part
-   id: key
    label: Key File
    dtype: file_open
    default: ''
    hide: ${ 'none' if key else 'part' }
-   id: beams
    label: Packets of Beams
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Where they serve best', 'Never, for an older far end']
    hide: part
-   id: codec
    label: Own Codec
    dtype: raw
    default: 'None'
    hide: ${ 'none' if codec else 'part' }

inputs:
-   domain: message
    id: estimate
    optional: true

outputs:
-   domain: message
    id: packet
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Byte Budget must be from 8 to 65000" and 8 <= max_bytes <= 65000 }
- ${ "Explicit Bits must be None or five widths from 0 to 24" and (not bits or (len(bits) == 5 and 0 <= min(bits) <= max(bits) <= 24)) }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.feedback_quantizer(
            ${link},
            codec=${codec},
            max_bytes=${max_bytes},
            bits=${bits},
            version=${version},
            user=${user},
            key=${key},
            beams=${beams},
        )
    callbacks:
    - set_max_bytes(${max_bytes})

documentation: |-
    Packs each estimate into one PDU of at most the Byte Budget, with a sequence number and a
    checksum. The bytes go to paths, to paths and what they leave, to the plain matrix or to
    a few beams, whichever leaves least error. The packet also says how large that error is likely
    to be. Beams need a far end that reads version 4.

    Explicit Bits, such as (7, 9, 9, 5, 8), instead sends every path at these widths of arrival,
    departure x, departure y, magnitude and phase.

    A User from 0 to 7 adds 3 bytes. A Key File signs each packet, which adds those and 24 more.

    Own Codec: "FILE.py:NAME" in quotes, or what a Python Module block defines.

file_format: 1
