"""Files and pipes of IQ samples."""
