id: rice_channel_estimator
label: RICE Channel Estimator
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: method
    label: Method
    dtype: string
    default: 'ml'
    options: ['ml', 'ricer', 'rice']
    option_labels: ['Maximum likelihood', 'RICER', 'RICE']
-   id: paths
    label: Paths (0 finds the count)
    dtype: int
    default: '0'
-   id: noise_var
    label: Noise Variance (0 if unknown)
    dtype: real
    default: '0'
    hide: part
-   id: backend
    label: Back End
    dtype: string
    default: 'auto'
    options: ['auto', 'native', 'numpy']
    option_labels: ['Automatic', 'C++', 'NumPy']
    hide: part
-   id: track
    label: Track (hopping links)
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: warm_start
    label: Warm Start
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: estimator
    label: Own Estimator
    dtype: raw
    default: 'None'
    hide: ${ 'none' if estimator else 'part' }

inputs:
-   label: in
    domain: stream
    dtype: complex
    multiplicity: ${ link.rx_channels }

outputs:
-   domain: message
    id: estimate
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Method must be ml, ricer or rice" and method in ('ml', 'ricer', 'rice') }
- ${ "Paths must be from 0 to the link's limit, which gr-rice plan shows" and 0 <= paths <= link.max_paths }
- ${ "With one receive antenna, choose maximum likelihood" and (link.rx > 1 or not link.is_plain or method == 'ml' or (method == 'ricer' and min(link.tx) > 1)) }
- ${ "With subcarriers and hopping, choose maximum likelihood" and (method == 'ml' or not (link.subcarriers and link.hopping)) }
- ${ "Noise Variance must be 0 or more" and noise_var >= 0 }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.channel_estimator(
            ${link},
            estimator=${estimator},
            method=${method},
            paths=${paths},
            noise_var=${noise_var},
            backend=${backend},
            warm_start=${warm_start},
            track=${track},
        )
    callbacks:
    - set_method(${method})
    - set_paths(${paths})
    - set_track(${track})

documentation: |-
    Gathers Nx*Ny aligned snapshots, as in the paper, and publishes their channel and paths. It
    takes a pilot source's bare snapshots; for samples from a radio, use the RICE Receiver.

    A frame starts at each rice_frame tag. Without tags, frames are taken to be back to back.

    Maximum likelihood reaches the Cramér-Rao bound. RICE and RICER are the paper's faster methods.
    Warm Start lets maximum likelihood also try the paths of the frame before.

    Track: on a hopping link, fit the recent frames together. Method then serves the first frame,
    and Paths is the most to fit.

    Own Estimator: "FILE.py:NAME" in quotes, or what a Python Module block defines.

file_format: 1
