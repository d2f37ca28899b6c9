"""What is sent: the frame format, the pulse, the transmitter and the payload."""
