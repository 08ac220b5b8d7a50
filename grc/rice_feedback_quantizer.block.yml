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
            max_bytes=${max_bytes},
            bits=${bits},
        )
    callbacks:
    - set_max_bytes(${max_bytes})

documentation: |-
    Packs each estimate into one PDU of at most the Byte Budget, with a sequence number and a
    checksum. Bits go where they cut the channel's error most, and paths that are not worth theirs
    are dropped.

    Explicit Bits, such as (7, 9, 9, 5, 8), instead sends every path at these widths of arrival,
    departure x, departure y, magnitude and phase.

file_format: 1
