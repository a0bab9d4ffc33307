"""What a fit is asked: its options, checked, and the record that it must fill."""
