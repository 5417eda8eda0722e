"""An OFDM link in GNU Radio that calibrates, sounds and closes its own loop."""
