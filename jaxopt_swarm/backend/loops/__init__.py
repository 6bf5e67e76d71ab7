"""Loops over steps, rows and pairs, in the forms that suit each kind of device."""
