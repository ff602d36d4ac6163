"""Readers for text tables as programs write them and as people save them.

Bytes become text (`text`), lines become cells (`cells`), and the cells' regular block (`rows`)
becomes a table (`table`), which `spectra`, `attenuation`, `angles` and `numbers` interpret. Where
two readings are plausible, they raise a ValueError that names the argument which settles it.
"""
