id: rice_udp_sink
label: RICE UDP Sink
category: '[RICE]'
flags: [python]

parameters:
-   id: host
    label: Host
    dtype: string
    default: '127.0.0.1'
-   id: port
    label: Port
    dtype: int
    default: '52020'

inputs:
-   domain: message
    id: pdus

asserts:
- ${ "Port must be from 1 to 65535" and 1 <= port <= 65535 }

templates:
    imports: from gnuradio import rice
    make: rice.udp_sink(${port}, host=${host})

documentation: |-
    Sends each PDU as a UDP datagram to Host and Port. Unlike the Socket PDU block, it goes on after
    a datagram that could not be sent.

file_format: 1
