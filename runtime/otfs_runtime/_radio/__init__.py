"""From bits to IQ samples and back: the frame format, synchronisation and estimation."""
