"""The way back on a second carrier: the mobiles take turns, with the downlink's own modem."""
