id: rice_link
label: RICE Link
category: '[RICE]'
flags: [show_id, python]

parameters:
-   id: file
    label: Link File
    dtype: file_open
    default: ''
    hide: ${ 'none' if file else 'part' }
-   id: tx
    label: Transmit Array (Mx, My)
    dtype: raw
    default: '(10, 10)'
    hide: ${ 'none' if not file else 'all' }
-   id: rx
    label: Receive Antennas
    dtype: int
    default: '4'
    hide: ${ 'none' if not file else 'all' }
-   id: pilots
    label: Pilots (Nx, Ny)
    dtype: raw
    default: '(4, 4)'
    hide: ${ 'none' if not file else 'all' }
-   id: hopping
    label: Hopping Pilots
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if not file else 'all' }
-   id: subcarriers
    label: Subcarriers
    dtype: int
    default: '0'
    hide: ${ 'all' if file else 'none' if subcarriers else 'part' }
-   id: polarisations
    label: Polarisations (Pt, Pr)
    dtype: raw
    default: '(1, 1)'
    hide: ${ 'all' if file else 'part' if polarisations == (1, 1) else 'none' }
-   id: rx_array
    label: Receive Array
    dtype: string
    default: linear
    options: [linear, any]
    option_labels: [Linear, Any]
    hide: ${ 'all' if file else 'part' if rx_array == 'linear' else 'none' }
-   id: tx_missing
    label: Missing Elements
    dtype: raw
    default: '()'
    hide: ${ 'all' if file else 'part' if tx_missing == () else 'none' }
-   id: fft_size
    label: FFT Size
    category: Advanced
    dtype: int
    default: '0'
    hide: ${ 'part' if subcarriers and not file else 'all' }
-   id: prefix
    label: Prefix (samples)
    category: Advanced
    dtype: int
    default: '0'
    hide: ${ 'part' if subcarriers and not file else 'all' }
-   id: payload
    label: Payload
    dtype: int
    default: '0'
    hide: ${ 'all' if file else 'none' if payload else 'part' }
-   id: repeats
    label: Pilot Repeats
    category: Advanced
    dtype: int
    default: '1'
    hide: ${ 'part' if not file else 'all' }
-   id: tx_spacing
    label: Transmit Spacing (wavelengths)
    category: Advanced
    dtype: raw
    default: '(0.5, 0.5)'
    hide: ${ 'part' if not file else 'all' }
-   id: rx_spacing
    label: Receive Spacing (wavelengths)
    category: Advanced
    dtype: real
    default: '0.5'
    hide: ${ 'part' if not file else 'all' }
-   id: tx_ports
    label: Transmit Port Map
    category: Advanced
    dtype: raw
    default: '()'
    hide: ${ 'part' if not file else 'all' }
-   id: rx_ports
    label: Receive Port Map
    category: Advanced
    dtype: raw
    default: '()'
    hide: ${ 'part' if not file else 'all' }
-   id: symbols
    label: Own Symbols (x, y)
    category: Advanced
    dtype: raw
    default: 'None'
    hide: ${ 'part' if not file else 'all' }
value: ${ rice.Link.load(file) if file else rice.Link(tx, rx, pilots, tx_spacing, rx_spacing, symbols, repeats, payload, tx_ports, rx_ports, hopping, subcarriers, fft_size, prefix, polarisations, rx_array, tx_missing) }

asserts:
- ${ "Receive Antennas must be from 1 to 64" and (bool(file) or 1 <= rx <= 64) }

templates:
    imports: from gnuradio import rice
    var_make: |-
        self.${id} = ${id} = rice.Link.load(${file}) if ${file} else rice.Link(
            tx=${tx},
            rx=${rx},
            pilots=${pilots},
            tx_spacing=${tx_spacing},
            rx_spacing=${rx_spacing},
            symbols=${symbols},
            repeats=${repeats},
            payload=${payload},
            tx_ports=${tx_ports},
            rx_ports=${rx_ports},
            hopping=${hopping},
            subcarriers=${subcarriers},
            fft_size=${fft_size},
            prefix=${prefix},
            polarisations=${polarisations},
            rx_array=${rx_array},
            tx_missing=${tx_missing},
        )

documentation: |-
    Describes both arrays and the pilots. The other RICE blocks refer to it by its ID, so sizes are
    typed once.

    Link File: when given, it replaces all other settings. `gr-rice plan --save FILE` writes one, so
    that two hosts cannot differ.

    Transmit Array: 1 to 64 elements along each axis. Pilots: even, from 4 to twice the axis; an
    axis of one element takes none.

    Receive Array: Any suits a planar, circular or uncalibrated one, whose paths have no arrival.
    Missing Elements: those of the transmit array that are dead or absent, such as (5, 42).

    Hopping Pilots: each frame gets other pilots, and the receiver fits a few frames together. Use
    it unless the far end is too old for it: see Upgrading in docs/install.md.

    Subcarriers: 4 to 2048 for a wideband link with OFDM frames, or 0. An FFT Size or a Prefix of 0
    takes the default. Polarisations: 1 or 2 at each element; 2 doubles that side's ports.

    Payload: data samples after the pilots of each frame, or with subcarriers the values on them.
    Pilot Repeats: each doubling gains 3 dB.

    Port maps: the radio channel cabled to each element, where transmit element iy*Mx + ix comes in
    that place.

file_format: 1
