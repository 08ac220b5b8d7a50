id: rice_path_printer
label: RICE Path Printer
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
    label: Least Interval (s)
    dtype: real
    default: '0'
    hide: part

inputs:
-   domain: message
    id: paths
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Least Interval must be 0 or more" and interval >= 0 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.path_printer(
            ${link},
            label=${label},
            interval=${interval},
        )

documentation: |-
    Prints estimates, decoded feedback or an emulator's true paths as tables of physical angles and
    gains. Messages that come within the Least Interval are skipped.

file_format: 1
