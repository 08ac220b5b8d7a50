id: rice_calibrator
label: RICE Calibrator
category: '[RICE]'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: check
    label: Task
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Check against the file', 'Calibrate']
-   id: path
    label: File
    dtype: file_save
    default: ''
-   id: overwrite
    label: Overwrite the File
    dtype: bool
    default: 'False'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: ${ 'part' if not check else 'all' }
-   id: sides
    label: Arrays
    dtype: string
    default: 'both'
    options: ['both', 'tx', 'rx']
    option_labels: ['Both', 'Transmit', 'Receive']
-   id: frames
    label: Frames to Average
    dtype: int
    default: '8'
    hide: part
-   id: arrival
    label: Reference Arrival (deg)
    dtype: real
    default: '0'
    hide: part
-   id: departure_x
    label: Reference Departure x (deg)
    dtype: real
    default: '0'
    hide: part
-   id: departure_y
    label: Reference Departure y (deg)
    dtype: real
    default: '0'
    hide: part
-   id: frequency
    label: Frequency (Hz)
    dtype: real
    default: '0'
    hide: part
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
-   id: distance
    label: Reference Distance (m)
    dtype: real
    default: '0'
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
    id: calibration
    optional: true
-   domain: message
    id: status
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Frames to Average must be from 1 to 10000" and 1 <= frames <= 10000 }
- ${ "Reference angles must be within 90 degrees" and max(abs(arrival), abs(departure_x), abs(departure_y)) <= 90 }
- ${ "Largest Offset must be from 0 to 0.25" and 0 <= max_offset <= 0.25 }
- ${ "Sample Rate must be above 0" and samp_rate > 0 }
- ${ "Frequency must be 0 or more, and Oscillators Apart from 0 to 1000" and frequency >= 0 and 0 <= ppm <= 1000 }
- ${ "A Reference Distance needs the Frequency" and (distance == 0 or (distance > 0 and frequency > 0)) }

templates:
    imports: from gnuradio import rice
    make: |-
        rice.calibrator(
            ${link},
            path=${path},
            sides=${sides},
            frames=${frames},
            arrival=${arrival},
            departure_x=${departure_x},
            departure_y=${departure_y},
            frequency=${frequency},
            overwrite=${overwrite},
            check=${check},
            max_offset=${max_offset},
            samp_rate=${samp_rate},
            distance=${distance},
            ppm=${ppm},
        )

documentation: |-
    Measures the gain, phase and delay of every port from sounding frames that come over one known
    path: from a reference antenna at the given angles and distance, or through a combiner, an
    attenuator and a splitter, for which they are all 0.

    It saves the result and publishes it. Connect calibration to the pilot source or precoder and to
    the receiver, and both use it at once. Radios change phase with every start, so calibrate in the
    flowgraph that goes on to measure.

    Ports that are dead, mirrored, drifting or late are named on status and in the console. Nothing
    is saved while there is a fault that a calibration cannot correct.

file_format: 1
