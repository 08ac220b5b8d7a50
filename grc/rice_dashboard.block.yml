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
-   id: height
    label: Array's Height over Mobiles (m)
    dtype: real
    default: '0'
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
-   domain: message
    id: feedback
    optional: true

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Update Period must be from 0.02 to 60" and 0.02 <= interval <= 60 }
- ${ "Height must be from 0 to 10000" and 0 <= height <= 1e4 }

templates:
    imports: from gnuradio import rice
    make: |-
        <%
            win = 'self._%s_win' % id
        %>\
        rice.dashboard(${link}, interval=${interval}, samp_rate=${samp_rate}, height=${height})
        ${win} = self.${id}.widget
        ${gui_hint() % win}

documentation: |-
    Shows the sum rate and the size of the feedback; a map; each user's departures, beams and
    arrivals; the received data; and the history of the rates and errors. A plot appears once its
    messages do. With the emulator's truth, eType II, Type I and perfect knowledge stand beside it.

    Every port is optional, and several users' blocks may send to one. Connect estimate, status and
    accuracy from a RICE Mobile or Receiver; measurement and symbols from a Mobile or QPSK Meter;
    beam from a Base Station or Precoder; feedback from a Base Station's decoded or from a Feedback
    Decoder; and truth from a Channel Emulator that has the mobile's User. At a base station,
    estimate also takes decoded feedback.

    With the array's Height, the map shows where the strongest departure puts each mobile.

file_format: 1
