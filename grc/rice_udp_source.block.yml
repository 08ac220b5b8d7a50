id: rice_udp_source
label: RICE UDP Source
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
    default: '52010'

outputs:
-   domain: message
    id: pdus

asserts:
- ${ "Port must be from 1 to 65535" and 1 <= port <= 65535 }

templates:
    imports: from gnuradio import rice
    make: rice.udp_source(${port}, host=${host})

documentation: |-
    Gives each UDP datagram that comes to Host and Port as a PDU. Unlike the Socket PDU block, it
    works again after a stop, an unlock or an outage. Host 0.0.0.0 lets other hosts send too.

file_format: 1
