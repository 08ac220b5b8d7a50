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

asserts:
- ${ "Link must be the ID of a RICE Link block that has no error" and hasattr(link, 'max_paths') }
- ${ "Update Period must be from 0.02 to 60" and 0.02 <= interval <= 60 }

templates:
    imports: from gnuradio import rice
    make: |-
        <%
            win = 'self._%s_win' % id
        %>\
        rice.dashboard(${link}, interval=${interval})
        ${win} = self.${id}.widget
        ${gui_hint() % win}

documentation: |-
    Shows departures on a sky plot and arrivals on a polar plot, with bars of two standard errors;
    the beam pattern; the history of SNR, residual and beamforming gain; and the receiver's state.

    Connect estimate and status from a RICE Receiver, truth from a RICE Channel Emulator and beam
    from a RICE Precoder. Each is optional. At a base station, estimate also takes decoded feedback.

file_format: 1
