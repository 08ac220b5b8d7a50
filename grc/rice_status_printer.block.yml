id: rice_status_printer
label: RICE Status Printer
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: label
    label: Label
    dtype: string
    default: ''
-   id: interval
    label: Interval (s)
    dtype: real
    default: '2'
    hide: part

inputs:
-   domain: message
    id: status
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "The interval must be 0 or more" and interval >= 0 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.status_printer(
            ${link},
            label=${label},
            interval=${interval},
        )

documentation: |-
    Prints each change in the status of a base station, a mobile, a receiver, a calibrator or a
    feedback decoder. At each Interval it prints their figures, or those of a measurement. While a
    receiver searches, those are the level on each antenna, and what to do about it.

file_format: 1
