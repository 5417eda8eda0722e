"""From a block's columns to a response: choosing them, combining them, and doubting them."""
