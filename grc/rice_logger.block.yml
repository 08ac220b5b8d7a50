id: rice_logger
label: RICE Logger
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: path
    label: File (.csv or .jsonl)
    dtype: file_save
    default: ''
-   id: overwrite
    label: Overwrite
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: channel
    label: Channel in JSON
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part

inputs:
-   domain: message
    id: estimate
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "File must end in .csv or .jsonl" and (not path or path.lower().endswith(('.csv', '.json', '.jsonl'))) }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.logger(
            ${link},
            path=${path},
            overwrite=${overwrite},
            channel=${channel},
        )

documentation: |-
    Writes the estimates of a receiver or a channel estimator: to a .csv file with a row for each
    path, or to a .jsonl file with a line for each frame. Nothing is written while File is empty.

    After a crash or a full disk, what was written can be read.

file_format: 1
