id: rice_dashboard
label: RICE Dashboard
category: '[RICE]'
flags: [python, need_qt_gui]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: 'rice_link_0'
-   id: interval
    label: Update Period (s)
    dtype: real
    default: '0.1'
    hide: part
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: '1e6'
    hide: part
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    hide: part

inputs:
-   domain: message
    id: estimate
    optional: true
-   domain: message
    id: status
    optional: true
-   domain: message
    id: truth
    optional: true
-   domain: message
    id: beam
    optional: true
-   domain: message
    id: measurement
    optional: true
-   domain: message
    id: symbols
    optional: true
-   domain: message
    id: accuracy
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Update Period must be from 0.02 to 60" and 0.02 <= interval <= 60 }

templates:
    imports: from gnuradio import rice
    make: |-
        <%
            win = 'self._%s_win' % id
        %>\
        rice.dashboard(${link}, interval=${interval}, samp_rate=${samp_rate})
        ${win} = self.${id}.widget
        ${gui_hint() % win}

documentation: |-
    Shows each user's departures and arrivals, with bars of two standard errors; the beams; the
    received data; the delay profile; and the history of NMSE, SNR, beam gain, EVM and throughput.

    Every port is optional, and several users' blocks may send to one. Connect estimate, status and
    accuracy from a RICE Mobile or Receiver; measurement and symbols from a Mobile or QPSK Meter;
    beam from a Base Station or Precoder; and truth from a Channel Emulator that has the mobile's
    User. At a base station, estimate also takes decoded feedback.

file_format: 1
