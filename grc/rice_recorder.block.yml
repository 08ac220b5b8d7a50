id: rice_recorder
label: RICE Recorder
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: path
    label: File
    dtype: file_save
    default: ''
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: '1e6'
-   id: frequency
    label: Frequency (Hz)
    dtype: real
    default: '0'
    hide: part
-   id: overwrite
    label: Overwrite
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: max_seconds
    label: Stop After (s)
    dtype: real
    default: '0'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex
    multiplicity: ${ link.rx_channels }

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Sample Rate must be above 0, and Frequency and Stop After 0 or more" and samp_rate > 0 and frequency >= 0 and max_seconds >= 0 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.recorder(
            ${link},
            path=${path},
            samp_rate=${samp_rate},
            frequency=${frequency},
            overwrite=${overwrite},
            max_seconds=${max_seconds},
        )
    callbacks:
    - set_path(${path})

documentation: |-
    Writes the receive streams as one SigMF recording, with the link and the source's times, retunes
    and overflows. `gr-rice estimate FILE` then needs no flags.

    File can change while running, and nothing is recorded while it is empty. A USRP source's tags
    replace Sample Rate and Frequency. Stop After: 0 is never.

    Each antenna takes 8 bytes a sample. After a crash or a full disk, what was written can be read.

file_format: 1
